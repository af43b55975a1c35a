"""What the figures share: colours, axes and labels."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox

from pp_lineid.results.views import names

RECORD, ESTIMATE, WEAK, SUSPECT, INK = "#8b939c", "#1460aa", "#8fb8de", "#b3121d", "#22282e"
MOST_MARKED_SUSPECTS = 5
LONGEST_NAME = 18


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only here, so that a report never starts a backend

    return pyplot.subplots(layout="constrained")[1]


def say_instead(ax: Axes, text: str) -> Axes:
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def move_apart(ax: Axes, notes: list[Annotation]) -> None:
    """Lift each note until it covers none below it. The axes' limits must be final."""
    ax.apply_aspect()
    taken: list[Bbox] = []
    for note in sorted(notes, key=lambda each: each.xy[1]):
        note.get_window_extent()  # places it
        box = Text.get_window_extent(note).padded(2)  # without its pointer
        lift = 0.0
        while covered := [other.y1 for other in taken if other.overlaps(box.translated(0, lift))]:
            lift = max(covered) - box.y0 + 1
        taken.append(box.translated(0, lift))
        note.xyann = (note.xyann[0], note.xyann[1] + lift * 72 / ax.figure.dpi)


def labels(table: pd.DataFrame) -> dict[int, str]:
    """The index, which the findings use, and the start of the name."""
    found = {}
    for index, name in names(table).items():
        name = "".join(letter if letter.isprintable() else " " for letter in name)
        short = name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME - 1]}…"
        found[index] = f"{index}: {short}" if name else str(index)
    return found
