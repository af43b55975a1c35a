"""A device's register map or commands, as its TOML profile gives them."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Discriminator, Field, NonNegativeInt, PositiveFloat, Tag, model_validator

from lab_interface.setup.config import DeviceConfig, Sign, WordOrder
from lab_interface.setup.registers import DataType, FixedWrite, Register, blocks
from lab_interface.setup.scpi_commands import Command, one_order
from lab_interface.setup.textfiles import Table, nearest

PHASES = ("a", "b", "c")
VOLTAGES, CURRENTS = ([f"{kind}_{phase}" for phase in PHASES] for kind in "vi")
TOTAL_POWERS = ["p", "q"]
PHASE_POWERS = [f"{kind}_{phase}" for kind in "pq" for phase in PHASES]

_FORMS = (("p", "q"), ("p",), ("i", "angle"), ("i",))
_SETPOINTS = [kind + end for kind in ("p", "q", "i", "angle") for end in ("", "_a", "_b", "_c")]
_POINT_NAMES = {
    "meter": [*VOLTAGES, "v", *CURRENTS, *PHASE_POWERS, *TOTAL_POWERS, "f"],
    "emulator": [*_SETPOINTS, "watchdog", "heartbeat", "marker"],
    "scpi": [*_SETPOINTS, "watchdog"],
}
_SEQUENCES = ("on_start", "after_setpoint", "on_stop")
_KINDS_WITH_KEY = {
    **dict.fromkeys([*_SEQUENCES, "resend_s", "direction"], ("emulator", "sunspec", "scpi")),
    **dict.fromkeys(["read_back", "nominal_v"], ("emulator", "scpi")),
    **dict.fromkeys(["commands", "identity", "error_query"], ("scpi",)),
    "model": ("sunspec",),
}

Step = Annotated[
    Annotated[FixedWrite, Tag("write")] | Annotated[str, AfterValidator(one_order), Tag("order")],
    Discriminator(lambda step: "order" if isinstance(step, str) else "write"),
]


class Profile(Table):
    """Journals hold a digest of the fields that are set, in this order. New ones go last."""

    kind: Literal["meter", "emulator", "sunspec", "scpi"]
    confirmed: bool = True
    read_function: Literal[3, 4] = 3
    write_function: Literal[6, 16] = 16
    max_block: int = Field(120, ge=1, le=125)
    max_gap: NonNegativeInt = 0
    type: DataType = "float32"
    word_order: WordOrder = "big"
    p_sign: Sign = 1
    q_sign: Sign = 1
    marker_value: float | None = None
    codes: dict[Annotated[str, Field(pattern="^([0-9A-Fa-f]{4})+$")], str] = Field(default_factory=dict)
    registers: dict[str, Register] = Field(default_factory=dict)
    on_start: list[Step] = Field(default_factory=list)
    after_setpoint: list[Step] = Field(default_factory=list)
    on_stop: list[Step] = Field(default_factory=list)
    resend_s: PositiveFloat | None = None
    read_back: bool = True
    direction: Literal["both", "load", "source"] = "both"
    nominal_v: PositiveFloat | None = None
    model: Literal[704, 123] = 704
    commands: dict[str, Command] = Field(default_factory=dict)
    identity: str = ""
    error_query: str = "SYST:ERR?"

    @model_validator(mode="before")
    @classmethod
    def _hand_down_defaults(cls, data: Any) -> Any:
        def filled(entry: Any, *keys: str) -> Any:
            return (
                {key: data[key] for key in keys if key in data} | entry if isinstance(entry, dict) else entry
            )

        data = dict(data)
        if isinstance(data.get("registers"), dict):
            data["registers"] = {n: filled(r, "type", "word_order") for n, r in data["registers"].items()}
        for key in _SEQUENCES:
            if isinstance(data.get(key), list):
                data[key] = [filled(step, "word_order") for step in data[key]]
        for table in ("registers", "commands"):
            if isinstance(data.get(table), dict) and (strays := data[table].keys() & _KINDS_WITH_KEY.keys()):
                raise ValueError(f"{table}.{min(strays)}: move this key above the line [{table}]")
        return data

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        for key in self.model_fields_set & _KINDS_WITH_KEY.keys():
            if self.kind not in _KINDS_WITH_KEY[key]:
                raise ValueError(f'{key}: a profile of the kind "{self.kind}" has no such key; remove it')
        if self.kind == "sunspec" and self.registers:
            raise ValueError("registers: a SunSpec device's registers are discovered; remove this table")
        if self.kind == "scpi" and self.registers:
            raise ValueError("registers: a SCPI instrument has none; give the table commands")
        for key, step in self._steps():
            if isinstance(step, str) != (self.kind == "scpi"):
                example = '"INP ON"' if self.kind == "scpi" else '{ address = 0, value = 1, type = "uint16" }'
                raise ValueError(f"{key}: write it like {example}")
        for name in self.points:
            if name not in _POINT_NAMES[self.kind]:
                raise ValueError(f"{self._table}.{name}: unknown. {nearest(name, _POINT_NAMES[self.kind])}")
        return self

    @model_validator(mode="after")
    def _registers_make_sense(self) -> Self:
        owners: dict[tuple[bool, int], str] = {}
        for name, register in self.registers.items():
            if register.is_coil and name != "heartbeat":
                raise ValueError(f"registers.{name}: a coil holds no number; give it another type")
            for address in register.span:
                if (owner := owners.setdefault((register.is_coil, address), name)) != name:
                    raise ValueError(f"registers.{name}: overlaps {owner} at address {address}")
        for key, register in self._all_registers():
            if self.write_function == 6 and len(register.span) > 1 and key != "registers.marker":
                raise ValueError(f"{key}: function 6 would write a {register.type} in halves")
            if len(register.span) > self.max_block:
                raise ValueError(f"max_block: {key} needs at least {len(register.span)}")
        if self.kind == "sunspec" and self.max_block < 2:
            raise ValueError("max_block: SunSpec needs at least 2")
        if self.kind == "meter" and not self.has(VOLTAGES):
            raise ValueError("registers: a meter needs v_a, v_b and v_c")
        if ("marker" in self.registers) != (self.marker_value is not None):
            raise ValueError("marker_value and registers.marker go together")
        return self

    @model_validator(mode="after")
    def _setpoints_make_sense(self) -> Self:
        if self.kind not in ("emulator", "scpi"):
            return self
        ends = ("_a", "_b", "_c") if self.is_per_phase else ("",)
        wanted = {kind + end for kind in self.setpoint_kinds for end in ends}
        if self.setpoint_kinds not in _FORMS or self.points.keys() & set(_SETPOINTS) != wanted:
            raise ValueError(
                f"{self._table}: an emulator needs either p and q, p alone, i and angle, or i alone; "
                "or the same for each phase, as in p_a to q_c"
            )
        if ("i" in self.setpoint_kinds) != (self.nominal_v is not None):
            raise ValueError("nominal_v: give it, in V phase to neutral, if and only if currents are set")
        for name in sorted(wanted) if self.kind == "scpi" and self.read_back else ():
            if self.commands[name].query is None:
                raise ValueError(f"commands.{name}.query: give it, or set read_back = false")
        for name in sorted(wanted) if self.kind == "emulator" else ():
            if not self.registers[name].read_back:
                raise ValueError(f"registers.{name}.read_back: set it at the top of the profile")
        return self

    @property
    def points(self) -> Mapping[str, Register | Command]:
        return self.commands if self.kind == "scpi" else self.registers

    @property
    def is_per_phase(self) -> bool:
        return self.has(["p_a"]) or self.has(["i_a"])

    @property
    def setpoint_kinds(self) -> tuple[str, ...]:
        if self.kind == "sunspec":
            return "p", "q"
        given = {name.partition("_")[0] for name in self.points}
        return tuple(kind for kind in ("p", "q", "i", "angle") if kind in given)

    @property
    def takes_q(self) -> bool:
        return len(self.setpoint_kinds) == 2

    def has(self, names: list[str]) -> bool:
        return all(name in self.points for name in names)

    def read_blocks(self) -> list[range]:
        return blocks((r for r in self.registers.values() if not r.is_coil), self.max_block, self.max_gap)

    def places(self) -> list[str]:
        """The registers or commands that are this device's alone."""
        words = [f"{r.type if r.is_coil else 'word'} {at}" for r in self.registers.values() for at in r.span]
        return words or [command.set for command in self.commands.values()] or ["SunSpec"]

    def fixed_writes(self) -> list[FixedWrite]:
        return [step for _, step in self._steps() if isinstance(step, FixedWrite)]

    def sign_of(self, name: str) -> int:
        return {"p": self.p_sign, "q": self.q_sign}.get(name[0], 1)

    def installed_as(self, device: DeviceConfig) -> Self:
        """The map with one installation's own signs, function, address offset and word order."""
        own = {"p_sign": self.p_sign * device.p_sign, "q_sign": self.q_sign * device.q_sign}
        own["read_function"] = device.read_function or self.read_function
        return self.model_copy(update=own).moved(device.address_offset, device.word_order)

    def moved(self, offset: int, word_order: WordOrder | None) -> Self:
        def move(entry: Register | str) -> Register | str:
            if isinstance(entry, str):
                return entry
            place = {"address": entry.address + offset, "word_order": word_order or entry.word_order}
            return entry.model_copy(update=place)

        registers = {name: move(register) for name, register in self.registers.items()}
        sequences = {key: [move(step) for step in getattr(self, key)] for key in _SEQUENCES}
        return self.model_copy(update={"registers": registers, **sequences})

    def is_addressable(self) -> bool:
        return all(r.span.start >= 0 and r.span.stop <= 65536 for _, r in self._all_registers())

    @property
    def _table(self) -> str:
        return "commands" if self.kind == "scpi" else "registers"

    def _steps(self) -> Iterator[tuple[str, FixedWrite | str]]:
        return ((f"{key}[{k}]", step) for key in _SEQUENCES for k, step in enumerate(getattr(self, key)))

    def _all_registers(self) -> Iterator[tuple[str, Register]]:
        yield from ((f"registers.{name}", register) for name, register in self.registers.items())
        yield from ((key, step) for key, step in self._steps() if isinstance(step, FixedWrite))
