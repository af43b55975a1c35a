"""Plans: which setpoint comes next. Each is checked against the limits as it is made."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from lab_interface.plans.adaptive import AdaptivePlan
from lab_interface.plans.grid import grid_for
from lab_interface.plans.limits import refuse_violations
from lab_interface.plans.listed import read_setpoints
from lab_interface.records.journal import Point
from lab_interface.setup.config import AdaptivePlanConfig, ListPlanConfig
from lab_interface.setup.lab import Setpoint
from lab_interface.setup.loadflow import LoadFlow


class Plan(Protocol):
    """A plan keeps no memory of a run, so that a resumed run goes on as if it had never stopped."""

    setpoints: list[Setpoint]  # all that it may ask for

    def next_after(self, points: Sequence[Point]) -> Setpoint | None:
        """None when the plan is done."""

    def length_after(self, points: Sequence[Point]) -> int:
        """How many setpoints the whole run is expected to take."""


@dataclass
class FixedPlan:
    setpoints: list[Setpoint]

    def next_after(self, points: Sequence[Point]) -> Setpoint | None:
        return self.setpoints[len(points)] if len(points) < len(self.setpoints) else None

    def length_after(self, points: Sequence[Point]) -> int:
        return len(self.setpoints)


def make_plan(model: LoadFlow) -> Plan:
    lab, config = model.lab, model.lab.config.plan
    if isinstance(config, AdaptivePlanConfig):
        return AdaptivePlan(model, config)
    if isinstance(config, ListPlanConfig):
        setpoints = read_setpoints(lab.folder / config.file, lab.channels)
    else:
        setpoints = grid_for(lab, config)
    refuse_violations(model, setpoints, "The plan")
    return FixedPlan(setpoints)
