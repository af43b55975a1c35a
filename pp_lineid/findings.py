"""What the user should know about the readings, the net or the fit."""

from typing import NamedTuple


class Finding(NamedTuple):
    """One row of `result.findings`. The message says what was seen, what was done, and what to do."""

    kind: str
    message: str
    element_type: str | None = None
    element: int | None = None
