"""Finding the settings with which a device makes sense. It only reads, and asks no other address or unit."""

import math
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from lab_interface.campaign.plausibility import emulator_state, sum_error
from lab_interface.clock import Clock
from lab_interface.devices.emulator import Emulator
from lab_interface.devices.link import Link, Unit
from lab_interface.devices.meter import Meter
from lab_interface.devices.register_emulator import ModbusEmulator, RegisterEmulator
from lab_interface.devices.sunspec.discovery import BASES
from lab_interface.errors import DeviceError, NoReplyError
from lab_interface.setup.config import WordOrder
from lab_interface.setup.lab import Lab
from lab_interface.setup.links import ModbusLink, TcpLink
from lab_interface.setup.profile import Profile
from lab_interface.setup.sites import Sites

# Off by one, and the numbers that manuals print mistaken for wire addresses or the reverse.
_COMMON_SHIFTS = (0, -1, 1, -40001, -40000, -30001, -30000, 40000, 40001)
_COMMON_BAUDRATES = (9600, 19200, 38400, 115200)
_EXACT_SUM = 2e-5
_MOST_SILENT_TRIES = 8  # each costs a timeout


class Layout(NamedTuple):
    function: int
    shift: int
    order: WordOrder

    def of(self, profile: Profile) -> Profile:
        return profile.model_copy(update={"read_function": self.function}).moved(self.shift, self.order)


class Sleuth:
    def __init__(self, lab: Lab, sites: Sites, clock: Clock) -> None:
        self._lab, self._sites, self._clock = lab, sites, clock

    def cure(self, name: str, device: Meter | Emulator, error: DeviceError) -> str | None:
        if not isinstance(device, Meter | ModbusEmulator):
            return None
        unit, profile = device.unit, device.profile
        if not isinstance(error, NoReplyError) or _answers(unit, profile):
            return self._layout_cure(name, unit)
        unit.link.close()  # many devices take one connection only
        for changes in _other_framings(unit.link.config):
            with closing(Link(unit.link.config.model_copy(update=changes))) as link:
                if _answers(other := Unit(link, unit.id), profile):
                    keys = " and ".join(
                        f"{key} = {value!r}".replace("'", '"') for key, value in changes.items()
                    )
                    framing = f"It answers with {keys} in links.{self._lab.config.devices[name].link}"
                    return ". ".join(filter(None, [framing, self._layout_cure(name, other)]))
        return None

    def cure_for_hidden_shift(self, name: str, meter: Meter) -> str | None:
        """One word off and in the wrong order, each value keeps its high word. Only the sums give it away."""
        own, own_error = _own_layout(meter.profile), self._misfit(name, meter.unit, meter.profile)
        if not _EXACT_SUM < own_error < math.inf:
            return None
        layouts = [Layout(own.function, shift, _other(own.order)) for shift in (1, -1)]
        error, best = min(self._tried(name, meter.unit, layouts), default=(math.inf, own))
        return self._worded(name, best) if error < own_error / 20 else None

    def _layout_cure(self, name: str, unit: Unit) -> str | None:
        profile = self._lab.profiles[name]
        if profile.kind == "sunspec" or self._misfit(name, unit, profile) <= _EXACT_SUM:
            return None
        own = _own_layout(profile)
        for function in (own.function, 7 - own.function):
            layouts = [
                Layout(function, *rest) for rest in product(_COMMON_SHIFTS, (own.order, _other(own.order)))
            ]
            if found := list(self._tried(name, unit, layouts)):
                best = min(found, key=lambda entry: max(entry[0], _EXACT_SUM))[1]  # a tie goes to the first
                return None if best == own else self._worded(name, best)
        widest = max(len(register.span) for register in profile.registers.values())
        for key, values in (("max_gap", [0]), ("max_block", [60, 32, 16, widest])):
            for value in values:
                if self._misfit(name, unit, profile.model_copy(update={key: value})) < math.inf:
                    return f"It makes sense with {key} = {value} in its profile"
        return None

    def _tried(self, name: str, unit: Unit, layouts: list[Layout]) -> Iterator[tuple[float, Layout]]:
        """Those that give possible values, with their misfit."""
        silences = 0
        for layout in layouts:
            profile = layout.of(self._lab.profiles[name])
            if not profile.is_addressable() or silences >= _MOST_SILENT_TRIES:
                continue
            if not _replies(unit, layout.function, profile.read_blocks()[0]):
                silences += 1
            elif (misfit := self._misfit(name, unit, profile)) < math.inf:
                yield misfit, layout

    def _misfit(self, name: str, unit: Unit, profile: Profile) -> float:
        """Infinite if the values are impossible."""
        if profile.kind == "meter":
            return sum_error(Meter(unit, profile), self._sites.meters[name].nominal_v, self._clock)
        form = replace(self._lab.form_of(name), profile=profile)
        emulator = RegisterEmulator(unit, form, self._lab.config.timing.watchdog_s)
        with suppress(DeviceError):
            emulator_state(emulator, self._lab.config.emulators[name].rating_kva)
            return 0.0
        return math.inf

    def _worded(self, name: str, layout: Layout) -> str:
        config, profile = self._lab.config, self._lab.profiles[name]
        offset = config.devices[name].address_offset + layout.shift
        keys = f'address_offset = {offset} and word_order = "{layout.order}"'
        if layout.function != profile.read_function:
            is_moved = layout[1:] != _own_layout(profile)[1:]
            keys = f"read_function = {layout.function}" + (f", {keys}" if is_moved else "")
        cure = f"It makes sense with {keys} in {config.key_of(name)}"
        if profile.kind == "emulator" and not profile.has(["marker"]):
            return f"{cure}. With no marker that is a guess: confirm it in the manual before any write"
        return cure


def _own_layout(profile: Profile) -> Layout:
    widest = max(profile.registers.values(), key=lambda register: len(register.span))
    return Layout(profile.read_function, 0, widest.word_order)


def _other(order: WordOrder) -> WordOrder:
    return "little" if order == "big" else "big"


def _other_framings(link: ModbusLink) -> list[dict[str, object]]:
    if isinstance(link, TcpLink):
        return [{"type": "rtu-over-tcp" if link.type == "tcp" else "tcp"}]
    lines = product(
        dict.fromkeys([link.baudrate, *_COMMON_BAUDRATES]), dict.fromkeys([link.parity, "E", "N"])
    )
    return [{"baudrate": baudrate, "parity": parity} for baudrate, parity in lines][1:]


def _answers(unit: Unit, profile: Profile) -> bool:
    """Some devices meet a function that they lack with silence."""
    block = next(iter(profile.read_blocks()), range(BASES[0], BASES[0] + 2))
    return any(
        _replies(unit, function, block) for function in (profile.read_function, 7 - profile.read_function)
    )


def _replies(unit: Unit, function: int, block: range) -> bool:
    """Even a refusal shows that it has understood."""
    try:
        unit.read([block], function)
    except DeviceError as error:
        return not isinstance(error, NoReplyError)
    return True
