"""Checking setpoints against ratings and, by load flow, against the limits, before any is written."""

from collections.abc import Iterable

import numpy as np

from lab_interface.errors import ConfigError, bullets
from lab_interface.setup.lab import Lab, Setpoint
from lab_interface.setup.loadflow import LoadFlow, NoSolutionError
from lab_interface.setup.network import label


def refuse_violations(model: LoadFlow, setpoints: Iterable[Setpoint], what: str) -> None:
    problems = [
        f"{model.lab.describe(setpoint)}: {problem}"
        for setpoint in setpoints
        if (problem := violation(model, setpoint))
    ]
    if problems:
        raise ConfigError(
            bullets(f"{what} goes beyond the limits, so nothing was written:", problems, most=6)
        )


def violation(model: LoadFlow, setpoint: Setpoint) -> str | None:
    """Why this setpoint must not be used, if so."""
    return _beyond_ratings(model.lab, setpoint) or _beyond_limits(model, setpoint)


def _beyond_ratings(lab: Lab, setpoint: Setpoint) -> str | None:
    for name, emulator in lab.config.emulators.items():
        kva = setpoint[lab.channels_of(name)]
        if np.abs(kva).max() * len(kva) > emulator.rating_kva * (1 + 1e-9):
            share = " a phase, above a third of" if len(kva) > 1 else ", above"
            return f"{np.abs(kva).max():.3g} kVA{share} emulators.{name}.rating_kva = {emulator.rating_kva:g}"
        profile = lab.profiles[name]
        if kva.imag.any() and not profile.takes_q:
            return f"emulator {name} takes no Q; set its q_kvar to 0"
        if profile.direction == "source" and kva.real.max() > 0:
            return f"emulator {name} only generates; keep its p_kw at or below 0"
        if profile.direction == "load" and kva.real.min() < 0:
            return f"emulator {name} only consumes; keep its p_kw at or above 0"
        if profile.setpoint_kinds == ("i",) and (kva.real * profile.p_sign).min() < 0:
            return f"emulator {name} takes a current with no angle, which flows one way; reverse its p_kw"
        if profile.kind == "emulator":
            try:
                lab.form_of(name).encode(list(kva))
            except OverflowError as error:
                return f"in the profile of {name}, {error}"
    return None


def _beyond_limits(model: LoadFlow, setpoint: Setpoint) -> str | None:
    limits, net = model.lab.config.limits, model.network.net
    try:
        flow = model.predict(setpoint)
    except NoSolutionError:
        return "the load flow has no solution; the net cannot carry this"
    for v_pu, key, sign in (
        (np.abs(flow.bus_v_pu).min(axis=1), "v_min_pu", -1),
        (np.abs(flow.bus_v_pu).max(axis=1), "v_max_pu", 1),
    ):
        worst, limit = np.nanargmax(sign * v_pu), getattr(limits, key)
        if sign * v_pu[worst] > sign * limit:
            bus = label(net.bus, net.bus.index[worst])
            return f"{v_pu[worst]:.3f} pu at bus {bus}, beyond limits.{key} = {limit:g}"
    current_a = np.abs(flow.line_a).max(axis=1)
    if current_a.max() > limits.current_a:
        line = label(net.line, net.line.index[current_a.argmax()])
        return f"{current_a.max():.1f} A in line {line}, above limits.current_a = {limits.current_a:g}"
    for table, percent in flow.loading_percent.items():
        if percent.max() > 100:
            return f"{table} {label(net[table], percent.idxmax())} at {percent.max():.0f} % of its rating"
    return None
