"""Hypothesis: a ring is open at another place than recorded, or is closed, or a recorded mesh is open.

Each such grid changes the sensitivity of many meters at once, so it is weighed by the likelihood of the whole
sample under that sensitivity. That takes a little time, and is spent only while the misfit follows the load.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import attrgetter

import numpy as np

from pp_lineid import thresholds
from pp_lineid.arrays import Array
from pp_lineid.contracts import Proposal
from pp_lineid.errors import LineIdError, listed
from pp_lineid.estimator.faults.claims import Candidate, Case, Claim, Subject
from pp_lineid.estimator.faults.rings import Throw, throws
from pp_lineid.estimator.faults.survey import Survey
from pp_lineid.estimator.model.network import Impedances, Network
from pp_lineid.estimator.model.problem import Role
from pp_lineid.estimator.model.wiring import wire
from pp_lineid.estimator.solver.weighting import inverse_root
from pp_lineid.grid.edits import SetValue
from pp_lineid.grid.model import Switch
from pp_lineid.grid.rewiring import with_switch_thrown

KIND = "switch"
ENOUGH_STEPS, ROUNDS = 200, 3
MOST_THROWS = 120


@dataclass(frozen=True)
class Thrown(Claim):
    switch: Switch  # as recorded
    alike: tuple[Switch, ...] = ()  # others that no reading could tell from it
    stage = Claim.TOPOLOGY

    @property
    def rank(self) -> int:
        """Close first, so that nothing is cut off on the way."""
        return -2 + self.switch.is_closed

    def apply(self, case: Case) -> Case:
        return replace(case, grid=with_switch_thrown(case.grid, self.switch))

    def proposals(self, recorded: Case, mended: Case) -> list[Proposal]:
        switch, states = self.switch, ("closed", "open") if self.switch.is_closed else ("open", "closed")
        column = "closed" if switch.element_type == "switch" else "in_service"
        others = listed(f"{other.element_type} {other.element}" for other in self.alike)
        message = (
            f"Check {switch.element_type} {switch.element} at bus {switch.bus}: it is recorded {states[0]}, "
            f"but the voltages along its ring fit only if it is {states[1]}."
        ) + f" With no customer between them, {others} would read the same." * bool(others)
        edit = SetValue(*switch[:2], column, not switch.is_closed)
        return [Proposal(KIND, *switch[:2], *states, message, switch.bus, (), (edit,))]


def candidates(survey: Survey) -> Iterator[Candidate]:
    is_claimed = any(subject[0] == KIND for subject in survey.explanation)
    if not survey.case.grid.switches or not (options := throws(survey.case.grid)[:MOST_THROWS]):
        return
    share = survey.share_that_follows_the_load.max()
    is_bent = (
        not survey.problem.circuit.is_radial
        and survey.fit.prior.deviation(survey.fit.x).max() > thresholds.BENT_LINE_SIGMAS
    )
    if not (is_open := share > thresholds.SWITCH_SHARE or is_bent) and not is_claimed:
        return
    subjects = {subject for subject in survey.explanation if subject[0] == KIND}
    options = [each for each in options if is_open or candidate_for(survey, each).subjects & subjects]
    present, half = _log_scatter(survey, ()), survey.weight * len(survey.steps) / 2
    ranked = sorted(
        ((present - _log_scatter(survey, throw.switches), n) for n, throw in enumerate(options)), reverse=True
    )
    for gain, n in ranked[:2]:
        # Lines that are off their record blur the ranking, so a misfit earns the best a refit in any case.
        of_misfit = (
            -np.log(1 - min(share, 0.99))
            if is_open and gain > -thresholds.SWITCH_BLUR / (1.01 - min(share, 1))
            else -np.inf
        )
        yield candidate_for(survey, options[n])._replace(evidence=half * max(gain, of_misfit))


def candidate_for(survey: Survey, throw: Throw) -> Candidate:
    recorded = {switch[:2]: switch for switch in survey.inquiry.recorded.grid.switches}
    changes: list[tuple[Subject, Claim | None]] = []
    for switch in throw.switches:
        is_back = (KIND, switch[:2]) in survey.explanation
        claim = Thrown(recorded.get(switch[:2], switch), throw.alike if switch.is_closed else ())
        changes.append(((KIND, switch[:2]), None if is_back else claim))
    cost = thresholds.PRIOR_LOG_ODDS[KIND] * sum(1 if claim else -1 for _, claim in changes)
    return Candidate(tuple(changes), 0.0, cost, is_alone=True, is_rough=True)


def _log_scatter(survey: Survey, thrown: Iterable[Switch]) -> float:
    """The cost of a step, doubled, in a linear model of that grid with the recorded lines."""
    steps = survey.residuals.steps[:: len(survey.steps) // ENOUGH_STEPS + 1]
    problem, m = survey.problem, survey.problem.n_outputs
    inputs = survey.fit.states.inputs[steps] + survey.fit.sums.error[steps, m:]
    try:
        grid = reduce(with_switch_thrown, sorted(thrown, key=attrgetter("is_closed")), survey.case.grid)
        one_step = survey.sample.readings.at_steps(slice(1))
        other = wire(grid, replace(one_step, value=np.ones_like(one_step.value)))
        network = Network(other, Impedances(grid.lines.z_ohm))
    except LineIdError:
        return np.inf
    position = {name: n for n, name in enumerate(problem.names[m:])}
    source = np.array([position.get(name, -1) for name in other.names[other.n_outputs :]])
    flow, solved = network.solve(inputs.mean(axis=0, keepdims=True)[:, source] * (source >= 0), 1e-6)
    if not solved.all():
        return np.inf
    rows = problem.role[:m] == Role.VOLTAGE
    to_inputs = np.zeros((np.count_nonzero(rows), len(position)))
    to_inputs[:, source[source >= 0]] = network.linearise(flow).to_inputs[0][
        other.role[: other.n_outputs] == Role.VOLTAGE
    ][:, source >= 0]
    is_read = ~problem.unread[steps, :m][:, rows] & ~survey.fit.states.outlier[steps, :m][:, rows]
    misfit = (problem.value[steps, :m][:, rows] - inputs @ to_inputs.T) * is_read
    misfit = (misfit - misfit.sum(axis=0) / np.maximum(is_read.sum(axis=0), 1)) * is_read
    variance = survey.statistics.variance
    return _profiled(to_inputs, misfit, np.append(variance[:m][rows], variance[m:]))


def _profiled(to_inputs: Array, misfit: Array, variance: Array) -> float:
    """With each voltage's variance fitted to this misfit."""
    m = len(to_inputs)
    for _ in range(ROUNDS + 1):
        whitener = inverse_root(to_inputs[None], variance[None])[0]
        whitened = misfit @ whitener.T
        ratio = np.mean((whitened @ whitener) ** 2, axis=0) / np.sum(whitener**2, axis=0)
        variance[:m] = np.maximum(variance[:m] * ratio, thresholds.SURVEY_FLOOR_PU**2)
    return float(np.mean(np.sum(whitened**2, axis=1)) - 2 * np.log(np.abs(whitener.diagonal())).sum())
