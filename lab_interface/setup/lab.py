"""A config together with the profiles that it names: all that is known before a net or a link is opened."""

import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lab_interface.errors import ConfigError
from lab_interface.setup import watchdogs
from lab_interface.setup.config import Config, ListPlanConfig
from lab_interface.setup.profile import PHASE_POWERS, PHASES, TOTAL_POWERS, Profile
from lab_interface.setup.setpoints import SetpointForm
from lab_interface.setup.textfiles import (
    SHIPPED_CONFIGS,
    SHIPPED_PROFILES,
    flattened,
    locate,
    read_text,
    read_toml,
)

Setpoint = NDArray[np.complex128]  # P + jQ in kVA for each channel, consumption positive


class Channel(NamedTuple):
    """What takes one P and one Q: a whole emulator, or one phase of it."""

    emulator: str
    phase: str | None

    def __str__(self) -> str:
        return f"{self.emulator}.{self.phase}" if self.phase else self.emulator


def power_text(kva: complex) -> str:
    return f"{round(kva.real, 2) + 0.0:g} kW, {round(kva.imag, 2) + 0.0:g} kvar"


@dataclass(frozen=True)
class Lab:
    config: Config
    folder: Path  # of the config: the files that it names are relative to it
    profiles: dict[str, Profile]  # by device

    @cached_property
    def channels(self) -> list[Channel]:
        return [
            Channel(name, phase)
            for name, emulator in self.config.emulators.items()
            for phase in (PHASES if self.profiles[name].is_per_phase else [emulator.phase])
        ]

    @cached_property
    def per_phase(self) -> bool:
        return any(channel.phase for channel in self.channels)

    @property
    def suffixes(self) -> list[str]:
        """What follows v, p and q in the names of the readings that the campaign works with."""
        return [f"_{phase}" for phase in PHASES] if self.per_phase else [""]

    @cached_property
    def shares(self) -> NDArray[np.float64]:
        """How each channel's power divides among the suffixes."""
        if not self.per_phase:
            return np.ones((len(self.channels), 1))
        return np.array([[c.phase == p if c.phase else 1 / 3 for p in PHASES] for c in self.channels], float)

    @cached_property
    def takes_q(self) -> NDArray[np.bool_]:
        """By channel."""
        return np.array([self.profiles[channel.emulator].takes_q for channel in self.channels])

    def form_of(self, emulator: str) -> SetpointForm:
        return SetpointForm(self.profiles[emulator], self.config.emulators[emulator].phase is not None)

    def channels_of(self, emulator: str) -> list[int]:
        return [k for k, channel in enumerate(self.channels) if channel.emulator == emulator]

    def zero(self) -> Setpoint:
        return np.zeros(len(self.channels), complex)

    def describe(self, setpoint: Setpoint) -> str:
        if len(setpoint) > 1 and (setpoint == setpoint[0]).all():
            return f"all at {power_text(setpoint[0])}"
        pairs = zip(self.channels, setpoint, strict=True)
        return "; ".join(f"{channel} at {power_text(kva)}" for channel, kva in pairs if kva) or "zero"

    def fingerprint(self) -> dict[str, Any]:
        """What a resume compares with its journal. Defaults are left out, as releases add keys."""
        data = self.config.model_dump(exclude_defaults=True)
        data["profile of"] = {
            name: _digest(profile.model_dump_json(exclude_defaults=True))
            for name, profile in self.profiles.items()
        }
        if self.config.net.file:
            content = (self.folder / self.config.net.file).read_bytes()
            data["content of net.file"] = hashlib.sha256(content).hexdigest()[:16]
        if isinstance(self.config.plan, ListPlanConfig):
            data["content of plan.file"] = _digest(read_text(self.folder / self.config.plan.file))
        return dict(flattened(data))


def load_lab(config: str | os.PathLike[str]) -> Lab:
    """Read a config, given as a path or a shipped name, and its profiles."""
    path = locate(os.fspath(config), Path(), SHIPPED_CONFIGS)
    settings = read_toml(path, Config)
    lab = Lab(
        settings, path.parent, {name: _profile(settings, name, path.parent) for name in settings.devices}
    )
    _check_roles(lab)
    _check_addresses(lab)
    _check_watchdogs(lab)
    return lab


def _profile(config: Config, name: str, folder: Path) -> Profile:
    device, key = config.devices[name], config.key_of(name)
    try:
        profile = read_toml(locate(device.profile, folder, SHIPPED_PROFILES), Profile).installed_as(device)
    except ConfigError as error:
        raise ConfigError(f"{key}.profile: {error}") from None
    if (profile.kind == "meter") != (name in config.meters):
        raise ConfigError(f'{key}.profile: "{device.profile}" is a profile of the kind "{profile.kind}".')
    if (profile.kind == "scpi") != (config.links[device.link].type == "visa"):
        raise ConfigError(f'{key}.link: a profile of the kind "scpi" and a link of type "visa" go together.')
    if not profile.is_addressable():
        raise ConfigError(f"{key}.address_offset: it moves the registers outside 0 to 65535.")
    if profile.kind in ("sunspec", "scpi") and (
        device.address_offset or device.word_order or device.read_function
    ):
        raise ConfigError(
            f"{key}: its profile fixes address_offset, word_order and read_function; remove them."
        )
    return profile


def _check_roles(lab: Lab) -> None:
    for name, meter in lab.config.meters.items():
        profile = lab.profiles[name]
        if meter.power and not profile.has(PHASE_POWERS) and (lab.per_phase or not profile.has(TOTAL_POWERS)):
            raise ConfigError(
                f"meters.{name}: its profile has no P and Q{' per phase' if lab.per_phase else ''}. "
                "Add them, or set power = false to use only its voltages."
            )
    for name, emulator in lab.config.emulators.items():
        if emulator.phase and lab.profiles[name].is_per_phase:
            raise ConfigError(f"emulators.{name}.phase: its profile drives all three phases; remove the key.")


def _check_addresses(lab: Lab) -> None:
    """Devices may share a unit id, as drives behind one controller do, but not a register."""
    owners: dict[tuple[object, ...], str] = {}
    for name, device in lab.config.devices.items():
        for place in lab.profiles[name].places():
            if (owner := owners.setdefault((device.link, device.unit, place), name)) != name:
                raise ConfigError(
                    f"{lab.config.key_of(name)}.unit: {owner} has the same link, unit and registers."
                )


def _check_watchdogs(lab: Lab) -> None:
    for name in lab.config.emulators:
        register = lab.profiles[name].registers.get("watchdog")
        if register and (misfit := watchdogs.misfit(register, lab.config.timing.watchdog_s)):
            raise ConfigError(
                f"timing.watchdog_s does not fit the watchdog of emulator {name}: {misfit}. "
                "Choose a time that the register can hold, or correct its type and gain in the profile."
            )


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
