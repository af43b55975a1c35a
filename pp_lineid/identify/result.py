"""What `identify_network` returns."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_lineid.files.atomic import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TICKS = 20
DECADES_SHOWN = 2.5


@dataclass(frozen=True, repr=False)
class IdentifiedNetwork:
    """What `identify_network` found. The matrices are by bus and bus.

    Attributes
    ----------
    r_ohm, x_ohm, g_s, b_s : DataFrame
        From the readings. R + jX is the pseudo-inverse of G + jB.
    g_recorded_s, b_recorded_s : DataFrame
        The net's own matrix, from its series impedances and rated ratios, Kron-reduced to the same buses.
    links : DataFrame
        Pairs of buses that the readings or the net join: `y_s`, its jackknife deviation `y_std_s`,
        `y_recorded_s`, and a `verdict` of "agrees", "not_in_net", "not_in_data" or "uncertain".
    findings : DataFrame
        One of kind "topology" for each disagreement, naming the lines to check.
    vn_kv : float
        The voltage that the matrices are referred to.
    """

    r_ohm: pd.DataFrame
    x_ohm: pd.DataFrame
    g_s: pd.DataFrame
    b_s: pd.DataFrame
    g_recorded_s: pd.DataFrame
    b_recorded_s: pd.DataFrame
    links: pd.DataFrame
    findings: pd.DataFrame
    vn_kv: float

    def __repr__(self) -> str:
        verdicts = ", ".join(f"{count} {name}" for name, count in self.links.verdict.value_counts().items())
        messages = [f"  {message}" for message in self.findings.message[:10]]
        return "\n".join([f"IdentifiedNetwork of {len(self.g_s)} buses; links: {verdicts}", *messages])

    def heat_map(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """|Y| from the readings beside the net's, disagreements crossed. Saved to `path` if it is given."""
        from matplotlib.colors import LogNorm
        from matplotlib.figure import Figure

        panels = {
            "From the readings": np.hypot(self.g_s, self.b_s).to_numpy(),
            "From the net": np.hypot(self.g_recorded_s, self.b_recorded_s).to_numpy(),
        }
        top = max(matrix.max() for matrix in panels.values())
        floor = top / 10**DECADES_SHOWN
        buses, wrong = self.g_s.index, self.links[self.links.verdict.str.startswith("not")]
        first, second = buses.get_indexer(wrong.from_bus), buses.get_indexer(wrong.to_bus)
        ticks = np.arange(0, len(buses), -(-len(buses) // MOST_TICKS))
        figure = Figure(figsize=(9, 4), layout="constrained")
        for axes, (title, matrix) in zip(figure.subplots(1, 2), panels.items(), strict=True):
            image = axes.imshow(np.maximum(matrix, floor), norm=LogNorm(floor, top), cmap="Blues")
            axes.plot([*first, *second], [*second, *first], "x", color="tab:red")
            axes.set(title=title, xlabel="bus", ylabel="bus")
            axes.set_xticks(ticks, buses[ticks], fontsize="small")
            axes.set_yticks(ticks, buses[ticks], fontsize="small")
        figure.colorbar(image, ax=figure.axes, label="|Y| in siemens")
        if path is not None:
            with replacing(path) as scratch:
                figure.savefig(scratch, format=Path(path).suffix[1:] or "png")
        return figure
