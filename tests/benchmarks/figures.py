"""A measured figure beside its target, and the Markdown table of them."""

import operator
from dataclasses import dataclass

RELATIONS = {"at least": operator.ge, "at most": operator.le, "under": operator.lt}
HEADER = "| work | figure | measured | target | met | from |\n|---|---|---|---|---|---|"


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str
    relation: str
    target: float
    source: str = ""

    @property
    def met(self):
        return RELATIONS[self.relation](self.value, self.target)

    def row(self, work):
        target = f"{self.relation} {self.target:g}{self.unit}"
        measured = f"{self.value:.3g}{self.unit}"
        return _row(work, self.name, measured, target, "yes" if self.met else "**no**", self.source)


def failure_row(work, error):
    return _row(work, "failed", "", "", "**no**", f"{type(error).__name__}: {error}")


def _row(*cells):
    return "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in cells) + " |"
