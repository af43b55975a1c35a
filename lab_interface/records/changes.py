"""Which changes to a config leave the readings of a run that has begun meaning what they did."""

from fnmatch import fnmatchcase
from typing import Any

Fingerprint = dict[str, Any]  # as `Lab.fingerprint` gives it

_HARMLESS = (
    # How a device is reached. The test step checks again that each is the one that the config names.
    *("links.*", "meters.*.link", "meters.*.unit", "emulators.*.link", "emulators.*.unit"),
    # Where a file lies. Its content has a key of its own.
    *("net.file", "plan.file", "meters.*.profile", "emulators.*.profile"),
    # How a reading is come by. Each carries its own standard error.
    *("timing.*", "limits.*", "alarm.*"),
    *("meters.*.may_repeat", "meters.*.other_load_kva", "meters.*.accuracy_class"),
    *("plan.precision_percent", "plan.max_setpoints", "simulation.faults*", "simulation.lag_s"),
)
_WIDER = {"limits.v_min_pu": -1, "limits.v_max_pu": 1, "limits.current_a": 1}


def changed(then: Fingerprint, now: Fingerprint) -> Fingerprint:
    """The new values, with None for a key that is no longer set."""
    return {key: now.get(key) for key in then | now if then.get(key) != now.get(key)}


def harmful(then: Fingerprint, now: Fingerprint) -> list[str]:
    return [key for key in changed(then, now) if not _is_harmless(key, then, now)]


def narrowed(then: Fingerprint, now: Fingerprint) -> list[str]:
    """The limits that could now exclude measured setpoints, which an adaptive plan builds on."""
    return [key for key, sign in _WIDER.items() if sign * (now.get(key, 0) - then.get(key, 0)) < 0]


def described(key: str, then: Fingerprint, now: Fingerprint) -> str:
    return f"{key}: was {then.get(key, 'not set')}, is now {now.get(key, 'not set')}"


def _is_harmless(key: str, then: Fingerprint, now: Fingerprint) -> bool:
    device, _, setting = key.rpartition(".")
    if setting in ("link", "unit") and _has_taken_anothers_place(device, then, now):
        return False
    return any(fnmatchcase(key, pattern) for pattern in _HARMLESS)


def _has_taken_anothers_place(device: str, then: Fingerprint, now: Fingerprint) -> bool:
    """Mending two swapped meters would put the readings of both under each name."""

    def place(config: Fingerprint, name: str) -> tuple[Any, Any]:
        return config.get(f"{name}.link"), config.get(f"{name}.unit")

    devices = [key.removesuffix(".unit") for key in then if key.endswith(".unit")]
    return any(place(then, other) == place(now, device) for other in devices)
