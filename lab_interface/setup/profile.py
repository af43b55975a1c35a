"""A device's register map, as its TOML profile gives it."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeInt, model_validator

from lab_interface.setup.config import DeviceConfig, Sign, WordOrder
from lab_interface.setup.registers import DataType, Register, blocks
from lab_interface.setup.textfiles import Table, nearest

PHASES = ("a", "b", "c")
VOLTAGES, CURRENTS = ([f"{kind}_{phase}" for phase in PHASES] for kind in "vi")
TOTAL_POWERS = ["p", "q"]
PHASE_POWERS = [f"{kind}_{phase}" for kind in "pq" for phase in PHASES]

_REGISTER_NAMES = {
    "meter": [*VOLTAGES, "v", *CURRENTS, *PHASE_POWERS, *TOTAL_POWERS, "f"],
    "emulator": [*PHASE_POWERS, *TOTAL_POWERS, "watchdog", "heartbeat", "marker"],
    "sunspec": [],
}


class Profile(Table):
    kind: Literal["meter", "emulator", "sunspec"]
    confirmed: bool = True
    read_function: Literal[3, 4] = 3
    write_function: Literal[6, 16] = 16
    max_block: int = Field(120, ge=4, le=125)
    max_gap: NonNegativeInt = 0
    type: DataType = "float32"
    word_order: WordOrder = "big"
    p_sign: Sign = 1
    q_sign: Sign = 1
    marker_value: float | None = None
    codes: dict[Annotated[str, Field(pattern="^([0-9A-Fa-f]{4})+$")], str] = Field(default_factory=dict)
    registers: dict[str, Register] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _hand_down_defaults(cls, data: Any) -> Any:
        if not isinstance(data.get("registers"), dict):
            return data
        shared = {key: data[key] for key in ("type", "word_order") if key in data}
        registers = {
            name: shared | entry if isinstance(entry, dict) else entry
            for name, entry in data["registers"].items()
        }
        return data | {"registers": registers}

    @model_validator(mode="after")
    def _registers_make_sense(self) -> Self:
        if self.kind == "sunspec" and self.registers:
            raise ValueError("registers: a SunSpec device's registers are discovered; remove this table")
        owners: dict[int, str] = {}
        for name, register in self.registers.items():
            if name not in _REGISTER_NAMES[self.kind]:
                raise ValueError(f"registers.{name}: unknown. {nearest(name, _REGISTER_NAMES[self.kind])}")
            for address in register.span:
                if owners.setdefault(address, name) != name:
                    raise ValueError(f"registers.{name}: overlaps {owners[address]} at address {address}")
            if self.write_function == 6 and len(register.span) > 1 and name != "marker":
                raise ValueError(f"registers.{name}: function 6 would write a {register.type} in halves")
        if self.kind == "meter" and not self.has(VOLTAGES):
            raise ValueError("registers: a meter needs v_a, v_b and v_c")
        powers = self.registers.keys() & {*TOTAL_POWERS, *PHASE_POWERS}
        if self.kind == "emulator" and powers not in ({*TOTAL_POWERS}, {*PHASE_POWERS}):
            raise ValueError("registers: an emulator needs either p and q, or all of p_a to q_c")
        if ("marker" in self.registers) != (self.marker_value is not None):
            raise ValueError("marker_value and registers.marker go together")
        return self

    def has(self, names: list[str]) -> bool:
        return all(name in self.registers for name in names)

    def read_blocks(self) -> list[range]:
        return blocks(self.registers.values(), self.max_block, self.max_gap)

    def sign_of(self, name: str) -> int:
        return {"p": self.p_sign, "q": self.q_sign}.get(name[0], 1)

    def installed_as(self, device: DeviceConfig) -> Self:
        """The map with one installation's own signs, address offset and word order."""
        signs = {"p_sign": self.p_sign * device.p_sign, "q_sign": self.q_sign * device.q_sign}
        return self.model_copy(update=signs).moved(device.address_offset, device.word_order)

    def moved(self, offset: int, word_order: WordOrder | None) -> Self:
        registers = {
            name: register.model_copy(
                update={"address": register.address + offset, "word_order": word_order or register.word_order}
            )
            for name, register in self.registers.items()
        }
        return self.model_copy(update={"registers": registers})

    def is_addressable(self) -> bool:
        return all(block.start >= 0 and block.stop <= 65536 for block in self.read_blocks())
