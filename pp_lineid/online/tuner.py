"""Keeps a net's line impedances up to date, one period of readings at a time."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.contracts import Estimate, Task
from pp_lineid.errors import LineIdError, LineIdWarning, MeasurementError, OptionError
from pp_lineid.estimation import DEFAULT_PRIOR_STD, prepare, prior_by_line
from pp_lineid.estimator.assessment.validation import validate
from pp_lineid.estimator.solver.machine import small_matrices
from pp_lineid.grid.from_net import build_grid, check_net
from pp_lineid.methods import check_choice
from pp_lineid.online import recursive, sign_rule
from pp_lineid.online.memory import Memory
from pp_lineid.online.sign_rule import SignState
from pp_lineid.online.state import damaged, read_state, write_state
from pp_lineid.result import LineIdResult
from pp_lineid.results.assemble import assemble
from pp_lineid.results.guard import Wishes


class OnlineTuner:
    """Tunes the lines of `net` in place with each period of readings. `restore_line_params` undoes it.

    Parameters
    ----------
    net : pandapowerNet
        The model. Its switches and taps are read anew for every period.
    rule : {"wls", "sign"}
        "wls" is the recursive form of the default method, and reports lines that change. "sign" is the
        published rule, which moves R or X of each line by a share of its present value.
    forgetting : float
        For "wls": the share of its weight that the past keeps with each new period. 1 forgets nothing.
    lines, prior_std, accuracy_class
        As in `estimate_line_params`. To "sign", `prior_std` only says which lines are held.
    """

    def __init__(
        self,
        net: Any,
        rule: str = "wls",
        *,
        forgetting: float = 0.98,
        lines: Iterable[int] | None = None,
        prior_std: float | pd.Series | None = DEFAULT_PRIOR_STD,
        accuracy_class: float = 0.5,
    ) -> None:
        check_net(net)
        check_choice("rule", rule, ("wls", "sign"))
        if not (isinstance(forgetting, float | Real) and 0 < forgetting <= 1):
            raise OptionError(f"forgetting must be above 0 and at most 1, like 0.98, not {forgetting!r}.")
        if not (isinstance(accuracy_class, float | Real) and 0 < accuracy_class < np.inf):
            raise OptionError(f"accuracy_class must be above zero, in per cent, not {accuracy_class!r}.")
        self.net, self.rule, self.periods = net, rule, 0
        self._forgetting, self._accuracy_class = float(forgetting), float(accuracy_class)
        self._prior_std = pd.Series(prior_by_line(net.line.index, lines, prior_std), net.line.index)
        # A line that is added to the net later is held if the lines were named.
        uniform = np.inf if prior_std is None else prior_std if np.ndim(prior_std) == 0 else DEFAULT_PRIOR_STD
        self._new_line_std = float(uniform) if lines is None else 0.0
        self._last_time: str | None = None
        self._memory, self._signs = Memory.empty(), SignState.start(len(net.line))

    def __repr__(self) -> str:
        return f"OnlineTuner(rule={self.rule!r}) after {self.periods} periods"

    def update(self, measurements: Any) -> LineIdResult:
        """Learn from the next period's readings, and write the new impedances into the net.

        If an error is raised, the tuner and the net are as they were.

        Parameters
        ----------
        measurements
            As for `estimate_line_params`. Time stamps must be later than those of the last period.
        """
        net, is_sign = self.net, self.rule == "sign"
        prior_std = self._prior_std.reindex(net.line.index, fill_value=self._new_line_std)
        task, line, findings = prepare(net, measurements, "wls", None, None, prior_std, self._accuracy_class)
        last_time = self._checked_end(task.readings.time)
        memory, signs = self._memory, self._signs.of_lines(self._prior_std.index.get_indexer(net.line.index))
        if is_sign:
            estimate, signs = self._by_signs(task, signs)
        else:
            time = task.readings.time
            start = str(time[0]) if time.dtype.kind == "M" else f"step {time[0]} of period {self.periods + 1}"
            with small_matrices():
                estimate, memory = recursive.tune(task, memory, self._forgetting, start)
        estimate.details["periods"] = self.periods + 1
        result = assemble(LineIdResult, net, line, self.rule, task, estimate, findings, Wishes())

        if (
            is_sign or not result._decision.objection
        ):  # the published rule gets there only by each of its steps
            result.findings = result.findings[result.findings.kind != "not_written"].reset_index(drop=True)
            result.apply(net)
        else:
            warnings.warn(f"{result.verdict} The net keeps its last values.", LineIdWarning, stacklevel=2)
        self._memory, self._signs, self._prior_std, self._last_time = memory, signs, prior_std, last_time
        self.periods += 1
        return result

    def _by_signs(self, task: Task, signs: SignState) -> tuple[Estimate, SignState]:
        if task.grid.conductors != 1:
            raise OptionError("rule='sign' needs balanced readings, and these are by phase. Use rule='wls'.")
        present, _ = build_grid(self.net)
        try:  # it shares its messages with the LinDistFlow methods
            estimate, signs = sign_rule.tune(replace(task, grid=present), signs)
        except LineIdError as error:
            raise type(error)(str(error).replace("method=", "rule=")) from None
        estimate.findings = [
            f._replace(message=f.message.replace("method=", "rule=")) for f in estimate.findings
        ]
        # These readings are unseen only by the impedances from before this step.
        estimate.validation = validate(task, present.lines.z_ohm, is_held_out=True)
        return estimate, signs

    def _checked_end(self, time: pd.Index) -> str | None:
        """Readings that came twice would count twice. Step numbers may start again with every period."""
        if not isinstance(time, pd.DatetimeIndex):
            return self._last_time
        utc = time.tz_localize("UTC") if time.tz is None else time.tz_convert("UTC")
        if self._last_time is not None and utc[0] <= pd.Timestamp(self._last_time):
            raise MeasurementError(
                f"The readings start at {time[0]}, but the tuner has already seen those up to "
                f"{pd.Timestamp(self._last_time).tz_convert(time.tz)}. Give only later ones."
            )
        return utc[-1].isoformat()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the options and all that was learnt, atomically. The net is not in the file: save it too."""
        header = {
            "rule": self.rule,
            "forgetting": self._forgetting,
            "accuracy_class": self._accuracy_class,
            "periods": self.periods,
            "last_time": self._last_time,
        }
        by_line = {
            "line": self._prior_std.index.to_numpy(np.int64),
            "line_std": self._prior_std.to_numpy(),
            "new_line_std": np.array(self._new_line_std),
        }
        write_state(path, header, by_line | vars(self._signs) | vars(self._memory))

    @classmethod
    def load(cls, path: str | os.PathLike[str], net: Any) -> "OnlineTuner":
        """Resume a saved tuner on the net that it tuned.

        Parameters
        ----------
        path : str or path
            A file from `save`. Nothing in it is run.
        net : pandapowerNet
        """
        check_net(net)
        header, arrays = read_state(path)
        try:
            tuner = cls(
                net, header["rule"], forgetting=header["forgetting"], accuracy_class=header["accuracy_class"]
            )
            tuner.periods, tuner._last_time = int(header["periods"]), header["last_time"]
            tuner._prior_std = pd.Series(arrays.pop("line_std"), arrays.pop("line"))
            tuner._new_line_std = float(arrays.pop("new_line_std"))
            tuner._signs = SignState(arrays.pop("step"), arrays.pop("last_action"))
            tuner._memory = Memory(**arrays)
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(path) from error
        return tuner
