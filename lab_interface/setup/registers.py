"""One value in a device's registers, and how to fetch many with few requests."""

import math
import struct
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from lab_interface.setup.config import Sign, WordOrder
from lab_interface.setup.textfiles import Table

DataType = Literal["int16", "uint16", "int32", "uint32", "float32", "float64", "coil"]
Words = Mapping[int, int]  # by wire address

_CODES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f", "float64": "d"}
_LAYOUTS = {name: struct.Struct(f">{code}") for name, code in (_CODES | {"coil": "H"}).items()}


class Register(Table):
    """value = sign * (gain * raw + offset)"""

    address: int = Field(ge=0, le=65535)
    type: DataType = "float32"
    word_order: WordOrder = "big"
    gain: float = 1.0
    offset: float = 0.0
    sign: Sign = 1
    read_back: bool = True  # False for a watchdog that can only be written

    @field_validator("gain")
    @classmethod
    def _invertible(cls, gain: float) -> float:
        if gain == 0:
            raise ValueError("must not be zero")
        return gain

    @property
    def is_coil(self) -> bool:
        return self.type == "coil"

    @property
    def span(self) -> range:
        return range(self.address, self.address + _LAYOUTS[self.type].size // 2)

    @property
    def resolution(self) -> float:
        return 0.0 if self.type.startswith("float") else abs(self.gain)

    def bits(self, words: Words) -> bytes:
        """The raw value, most significant byte first."""
        return b"".join(words[address].to_bytes(2) for address in self._by_significance())

    def value_of(self, bits: bytes) -> float:
        return float(self.sign * (self.gain * _LAYOUTS[self.type].unpack(bits)[0] + self.offset))

    def decode(self, words: Words) -> float:
        return self.value_of(self.bits(words))

    def words_of(self, bits: bytes) -> dict[int, int]:
        return dict(zip(self._by_significance(), struct.unpack(f">{len(bits) // 2}H", bits), strict=True))

    def encode(self, value: float) -> dict[int, int]:
        """Raises OverflowError rather than wrap around, which would reverse a setpoint."""
        raw = (value * self.sign - self.offset) / self.gain + 0.0  # the sum turns -0.0 into 0.0
        if math.isfinite(raw):
            try:
                return self.words_of(_LAYOUTS[self.type].pack(round(raw) if self.resolution else raw))
            except (struct.error, OverflowError):
                pass
        raise OverflowError(f"{value:g} does not fit the {self.type} at address {self.address}")

    def fits(self, value: float) -> bool:
        try:
            self.encode(value)
        except OverflowError:
            return False
        return True

    def _by_significance(self) -> Sequence[int]:
        return self.span if self.word_order == "big" else self.span[::-1]


class FixedWrite(Register):
    """A step of `on_start`, `after_setpoint` or `on_stop`."""

    type: DataType = "uint16"
    value: float

    @field_validator("value", mode="before")
    @classmethod
    def _from_on_or_off(cls, value: object) -> object:
        return int(value) if isinstance(value, bool) else value

    @model_validator(mode="after")
    def _is_written_as_given(self) -> Self:
        if self.is_coil and self.value not in (0, 1):
            raise ValueError("a coil's value is 0 or 1")
        if not self.fits(self.value) or not math.isclose(
            self.decode(self.encode(self.value)), self.value, rel_tol=1e-6
        ):
            raise ValueError(f"a {self.type} cannot hold {self.value:g}; correct the value or the type")
        return self


def blocks(registers: Iterable[Register], most_words: int, max_gap: int = 0) -> list[range]:
    """The address ranges that cover the registers, none of which is ever split."""
    found: list[range] = []
    for span in sorted((register.span for register in registers), key=lambda span: span.start):
        if found and span.start - found[-1].stop <= max_gap and span.stop - found[-1].start <= most_words:
            found[-1] = range(found[-1].start, max(span.stop, found[-1].stop))
        else:
            found.append(span)
    return found
