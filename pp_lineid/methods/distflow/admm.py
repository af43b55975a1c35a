"""The two LinDistFlow stages by consensus ADMM, with an agent at each bus that has a customer, meter or fork.

Stage 1 is the paper's, (4) to (7). For stage 2 the paper has each agent fit its own line alone, by (8). That
is another estimator than the central (3), and gives other impedances: it is `stage_two="local"`. By default
the agents solve (3) itself, with the same consensus steps on the voltages, and so agree with `lindistflow`.
"""

from numbers import Integral, Real

import numpy as np

from pp_lineid.contracts import Estimate, Task
from pp_lineid.errors import OptionError
from pp_lineid.findings import Finding
from pp_lineid.methods import check_choice
from pp_lineid.methods.distflow.agents import FlowAgent, OwnLine, VoltageAgent, negotiate
from pp_lineid.methods.distflow.feeder import Feeder, read_feeder
from pp_lineid.methods.distflow.voltage_drops import DropRegression, check_size, estimate_of
from pp_lineid.methods.nodal import bus_names

RHO_FLOWS, RHO_VOLTAGES = 0.35, 6.0  # the penalties that took the fewest rounds over LV and MV feeders


def estimate(
    task: Task, *, stage_two: str = "consensus", tolerance: float = 1e-9, max_iterations: int = 20_000
) -> Estimate:
    """`tolerance` bounds each agent's residuals, in MVA and squared pu. `max_iterations` is per stage."""
    _check_options(stage_two, tolerance, max_iterations)
    feeder, findings = read_feeder(task, "admm")
    check_size(feeder, "admm")
    if stage_two == "local":
        _require_both_voltages(task, feeder)
    links = _links(feeder)

    flow_agents = {
        name: FlowAgent(*link, feeder.drawn[:, name].copy(), RHO_FLOWS, tolerance / task.grid.base_mva)
        for name, link in links.items()
    }
    outcomes = {"flows": negotiate(flow_agents, max_iterations, task.on_iteration)}
    flow = np.zeros_like(feeder.drawn)
    own_lines = {}
    for name, agent in flow_agents.items():
        flow[:, name] = agent.consensus[0]
        own_lines[name] = OwnLine(agent.consensus[0], feeder.z_held[name], feeder.is_free[name])

    if stage_two == "local":
        for name in np.flatnonzero(feeder.is_free.any(axis=1)).tolist():
            own_lines[name].fit(feeder.nu[:, feeder.tree.parent[name]] - feeder.nu[:, name])
    else:
        voltage_agents = {
            name: VoltageAgent(*link, feeder.nu[:, name], own_lines[name], RHO_VOLTAGES, tolerance)
            for name, link in links.items()
        }
        outcomes["voltages"] = negotiate(voltage_agents, max_iterations, task.on_iteration)

    z = np.zeros_like(feeder.z_free)
    z[list(own_lines)] = [line.z for line in own_lines.values()]
    for subject, outcome in outcomes.items():
        if not outcome.converged:
            message = (
                f"The agents still disagree on the {subject} by {outcome.residual:.2g} after "
                f"{outcome.rounds:,} rounds. Raise max_iterations, or use method='lindistflow'."
            )
            findings.append(Finding("not_converged", message))
    return estimate_of(
        task,
        DropRegression(feeder, flow, is_joint=stage_two == "consensus"),
        z,
        findings,
        converged=all(outcome.converged for outcome in outcomes.values()),
        iterations=sum(outcome.rounds for outcome in outcomes.values()),
        details={
            "agents": len(links),
            "rounds": {name: outcome.rounds for name, outcome in outcomes.items()},
        },
    )


def _links(feeder: Feeder) -> dict[int, tuple[int | None, list[int]]]:
    """Each station's upstream and downstream neighbours. A supply that feeds nothing needs no agent."""
    parent = feeder.tree.parent
    links = {
        name: (above if above >= 0 else None, np.flatnonzero(parent == name).tolist())
        for name, above in enumerate(parent.tolist())
    }
    return {name: link for name, link in links.items() if link != (None, [])}


def _check_options(stage_two: str, tolerance: float, max_iterations: int) -> None:
    check_choice("stage_two", stage_two, ("consensus", "local"))
    if not (isinstance(tolerance, Real) and 0 < tolerance < np.inf):
        raise OptionError(f"tolerance must be a positive number such as 1e-9, not {tolerance!r}.")
    if not (isinstance(max_iterations, Integral) and max_iterations > 0):
        raise OptionError(f"max_iterations must be a whole number above zero, not {max_iterations!r}.")


def _require_both_voltages(task: Task, feeder: Feeder) -> None:
    stations = np.flatnonzero(feeder.is_free.any(axis=1))
    ends = np.union1d(stations, feeder.tree.parent[stations])
    if len(missing := ends[~feeder.is_metered[ends]]):
        raise OptionError(
            "stage_two='local' needs the voltage at both ends of every line, but "
            f"{bus_names(task.grid, feeder.node[missing])} has no such readings. "
            "Use stage_two='consensus' or method='wls'."
        )
