"""What a campaign's TOML file may hold. docs/lab-safety.md describes each key."""

from typing import Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from lab_interface.setup.links import LinkConfig
from lab_interface.setup.textfiles import Table, nearest

MOST_STEPS_PER_AXIS = 200
_SURELY_VOLTS = 100  # no bench runs at so many kV, and no mains at fewer volts

Element = str | int  # a name in the net, or an index
Sign = Literal[1, -1]
WordOrder = Literal["big", "little"]


class Impedance(Table):
    r_ohm: PositiveFloat
    x_ohm: PositiveFloat
    r0_ohm: PositiveFloat | None = None
    x0_ohm: PositiveFloat | None = None


class LineConfig(Impedance):
    name: str
    from_bus: str
    to_bus: str


class NetConfig(Table):
    file: str | None = None
    vn_kv: PositiveFloat | None = None
    supply: str | None = None
    lines: list[LineConfig] | None = None

    @field_validator("vn_kv")
    @classmethod
    def _in_kilovolts(cls, vn_kv: float | None) -> float | None:
        if vn_kv is not None and vn_kv >= _SURELY_VOLTS:
            raise ValueError(
                f"it is in kV, so for {vn_kv:g} V between phases write {vn_kv / 1e3:g}. "
                f"If the net really has {vn_kv:g} kV, give it as a file"
            )
        return vn_kv

    @model_validator(mode="after")
    def _file_or_lines(self) -> Self:
        if self.model_fields_set not in ({"file"}, {"vn_kv", "supply", "lines"}):
            raise ValueError("give either file, or all of vn_kv, supply and lines")
        names = [line.name for line in self.lines or []]
        if len(set(names)) < len(names):
            raise ValueError("each of the lines needs a name of its own")
        return self


class DeviceConfig(Table):
    profile: str
    link: str
    unit: int | None = Field(None, ge=0, le=255)  # on Modbus
    bus: Element
    address_offset: int = 0
    word_order: WordOrder | None = None
    p_sign: Sign = 1
    q_sign: Sign = 1
    read_function: Literal[3, 4] | None = None


class MeterConfig(DeviceConfig):
    line: Element | None = None
    power: bool = True
    accuracy_class: PositiveFloat = 0.5
    may_repeat: bool = False
    other_load_kva: NonNegativeFloat = 0.0


class EmulatorConfig(DeviceConfig):
    rating_kva: PositiveFloat
    phase: Literal["a", "b", "c"] | None = None


class Limits(Table):
    v_min_pu: float = Field(ge=0.5, lt=1.5)
    v_max_pu: float = Field(gt=0.5, le=1.5)
    current_a: PositiveFloat
    ramp_step_kva: PositiveFloat = 1.0
    probe_kva: PositiveFloat = 1.0
    tolerance_kva: PositiveFloat = 0.2

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError("v_min_pu must be below v_max_pu")
        return self


class Timing(Table):
    sample_s: PositiveFloat = 1.0
    window_s: PositiveFloat = 60.0
    settle_s: PositiveFloat = 4.0
    settle_timeout_s: PositiveFloat = 60.0
    silent_s: PositiveFloat = 10.0
    watchdog_s: int = Field(default=30, gt=0, le=86400)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for longer, times, shorter in [
            ("window_s", 3, "sample_s"),
            ("settle_timeout_s", 2, "settle_s"),
            ("settle_timeout_s", 4, "sample_s"),
            ("silent_s", 2, "sample_s"),
            ("watchdog_s", 4, "sample_s"),
        ]:
            if getattr(self, longer) < times * getattr(self, shorter) - 1e-9:
                raise ValueError(f"{longer} must be at least {times} times {shorter}")
        return self


class Alarm(Table):
    command: list[str]
    timeout_s: PositiveFloat = 10.0

    @field_validator("command", mode="before")
    @classmethod
    def _is_no_shell_line(cls, command: Any) -> Any:
        if not isinstance(command, list) or not command:
            raise ValueError('give the program and each argument apart, as in ["python", "notify.py"]')
        return command


class Axis(Table):
    min: float
    max: float
    step: PositiveFloat

    @model_validator(mode="before")
    @classmethod
    def _from_one_value(cls, data: Any) -> Any:
        if type(data) in (int, float):
            return {"min": data, "max": data, "step": 1}
        if not isinstance(data, dict | cls):
            raise ValueError("write one number, or a range such as { min = -4, max = 4, step = 1 }")
        return data

    @model_validator(mode="after")
    def _whole_steps(self) -> Self:
        steps = (self.max - self.min) / self.step
        if not 0 <= steps <= MOST_STEPS_PER_AXIS or abs(steps - round(steps)) > 1e-6:
            raise ValueError(f"max must be min plus a whole number of steps, at most {MOST_STEPS_PER_AXIS}")
        return self

    def values(self) -> list[float]:
        steps = round((self.max - self.min) / self.step)
        return [round(self.min + k * self.step, 9) + 0.0 for k in range(steps + 1)]


class Axes(Table):
    p_kw: Axis
    q_kvar: Axis
    one_at_a_time: bool = False


class GridPlanConfig(Axes):
    type: Literal["grid"]


class AdaptivePlanConfig(Axes):
    type: Literal["adaptive"]
    precision_percent: PositiveFloat
    max_setpoints: PositiveInt = 100


class ListPlanConfig(Table):
    type: Literal["list"]
    file: str


class Fault(Table):
    device: str
    kind: Literal[
        "drop", "silent", "late", "short", "exception", "stuck", "overflow", "invalid", "ignore_writes"
    ]
    after: NonNegativeInt = 0
    count: PositiveInt | None = None


class Simulation(Table):
    lines: dict[str, Impedance] = Field(default_factory=dict)
    noise_percent: NonNegativeFloat = 0.1
    accuracy_class: NonNegativeFloat = 0.5
    ct_class: NonNegativeFloat = 0.0
    supply_drift_percent: NonNegativeFloat = 0.2
    lag_s: PositiveFloat = 1.0
    seed: NonNegativeInt = 0
    faults: list[Fault] = Field(default_factory=list)


class Config(Table):
    net: NetConfig
    links: dict[str, LinkConfig]
    meters: dict[str, MeterConfig]
    emulators: dict[str, EmulatorConfig]
    limits: Limits
    plan: GridPlanConfig | AdaptivePlanConfig | ListPlanConfig = Field(discriminator="type")
    timing: Timing = Timing()
    alarm: Alarm | None = None
    simulation: Simulation | None = None

    @property
    def devices(self) -> dict[str, DeviceConfig]:
        return {**self.meters, **self.emulators}

    def key_of(self, device: str) -> str:
        return f"{'meters' if device in self.meters else 'emulators'}.{device}"

    @model_validator(mode="after")
    def _enough_devices(self) -> Self:
        if len(self.meters) < 2:
            raise ValueError(
                "meters: a line is estimated from the voltages on both sides of it, so give at least two. "
                "With power = false, a meter needs to measure only voltage"
            )
        if not self.emulators:
            raise ValueError("emulators: give at least one, to load the lines")
        return self

    @model_validator(mode="after")
    def _names_resolve(self) -> Self:
        for name in self.meters.keys() & self.emulators.keys():
            raise ValueError(f"emulators.{name}: a meter has this name too; rename one")
        for name, device in self.devices.items():
            key = self.key_of(name)
            if device.link not in self.links:
                raise ValueError(f"{key}.link: no such link. {nearest(device.link, list(self.links))}")
            if self.links[device.link].type == "visa":
                if device.unit is not None:
                    raise ValueError(f"{key}.unit: a VISA link has no units; remove the key")
            elif device.unit is None:
                raise ValueError(f"{key}.unit: this key is missing")
            elif device.unit == 0 and self.links[device.link].type != "tcp":
                raise ValueError(f"{key}.unit: with RTU framing, 0 addresses every device; give its own id")
        for k, fault in enumerate(self.simulation.faults if self.simulation else []):
            if fault.device not in self.devices:
                cure = nearest(fault.device, list(self.devices))
                raise ValueError(f"simulation.faults[{k}].device: no such device. {cure}")
        return self

    @model_validator(mode="after")
    def _links_are_distinct(self) -> Self:
        owners: dict[str, str] = {}
        for name, link in self.links.items():
            if (owner := owners.setdefault(str(link), name)) != name:
                raise ValueError(f"links.{name}: links.{owner} is {link} too; put their devices on one link")
            if self.timing.silent_s < 3 * link.timeout_s:
                raise ValueError(f"timing.silent_s: must be at least 3 times links.{name}.timeout_s")
            for key in ("timeout_s", "connect_delay_s", "request_gap_s"):
                if self.timing.watchdog_s < 2 * getattr(link, key):
                    raise ValueError(f"timing.watchdog_s: must be at least 2 times links.{name}.{key}")
        return self
