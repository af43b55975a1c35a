"""What a status column says about the readings beside it."""

import re
from collections.abc import Mapping

import numpy as np

from pp_lineid.files.reader.containers.cells import labels_of
from pp_lineid.files.reader.meaning.recording import VOID
from pp_lineid.files.reader.meaning.table import Table

NO_CONSUMPTION = re.compile(r"\b(no|geen|kein|pas de) (consumption|verbruik|verbrauch|consommation)\b")
IGNORED = re.compile(r"\bignore\b")
GOOD = re.compile(
    r"^$|^(0|ok|good|valid|validated|read|actual|real|measured|gevalideerd|uitgelezen|gemeten|gemessen)$"
)
DOUBTFUL = {
    "estimated": re.compile(r"\b(estimated|geschat|geschatzt|estime|ersatzwert|substituted?|estimad[oa])\b"),
    "invalid": re.compile(r"\b(invalid|invalide|ungultig|ongeldig|faulty|bad)\b"),
}


def apply_statuses(table: Table, numbers: dict[int, np.ndarray], is_flow: Mapping[int, np.ndarray]) -> None:
    """Change `numbers`, the value columns by position. `is_flow` marks their cells of power or energy."""
    positions = table.having("status")
    is_each_own = len(positions) > 1 and all(position - 1 in numbers for position in positions)
    for position in positions:
        _apply(table, position, [position - 1] if is_each_own else list(numbers), numbers, is_flow)


def _apply(
    table: Table,
    position: int,
    covered: list[int],
    numbers: dict[int, np.ndarray],
    is_flow: Mapping[int, np.ndarray],
) -> None:
    codes, texts = labels_of(table.cells.columns[position])
    statuses = [" ".join(table.label(position, text)) for text in texts]
    name, count = table.cells.name, table.notes.count

    def marked(pattern: re.Pattern[str]) -> np.ndarray:
        return np.array([bool(pattern.search(status)) for status in statuses])[codes]

    is_idle, is_ignored = marked(NO_CONSUMPTION), marked(IGNORED)
    for at in covered:
        is_zero = is_idle & is_flow[at] & np.isnan(numbers[at])  # some exports leave these blank
        numbers[at] = np.where(
            is_ignored, np.where(is_flow[at], VOID, np.nan), np.where(is_zero, 0.0, numbers[at])
        )
        count('Blank cells marked "no consumption" were read as zero: {n} in {items}.', is_zero.sum(), name)
    count("Rows whose status is to be ignored were left out: {n} in {items}.", is_ignored.sum(), name)
    for kind, pattern in DOUBTFUL.items():
        count(
            f"Rows marked as {kind} were kept: {{n}} in {{items}}. To leave them out, map their status to "
            '"ignore" in columns=.',
            (marked(pattern) & ~is_ignored).sum(),
            name,
        )
    patterns = (NO_CONSUMPTION, IGNORED, GOOD, *DOUBTFUL.values())
    unknown = [
        text
        for text, status in zip(texts, statuses, strict=True)
        if not any(each.search(status) for each in patterns)
    ]
    if unknown:
        table.notes.add(
            'Rows whose status is not understood were kept: {items}. To leave them out, map it to "ignore" '
            "in columns=.",
            *map(repr, unknown),
        )
