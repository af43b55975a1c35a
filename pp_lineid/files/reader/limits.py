"""How much the reader takes."""

from pp_lineid.errors import MeasurementError
from pp_lineid.readings.model import MOST_READINGS

MOST_COLUMNS = 50_000
MOST_TEXT_BYTES = 8 * 2**30
MOST_LINE_BYTES = 2**23
MOST_MESSAGE_BYTES = 2**29  # of a file in an interchange format
MOST_WORKBOOK_BYTES = 2**30  # unpacked
MOST_WORKBOOK_CELLS = 25_000_000
MOST_MEMBERS = 20_000  # of an archive, with those of the archives in it
MOST_NESTING = 3  # archives within archives
MOST_PACKING = 200  # readings pack up to about 50-fold
LOOSELY_PACKED_BYTES = 2**28  # up to here, any packing is taken
LABEL_COLUMNS = 12  # the most that a table spends on time, meter, unit and the like


def require_at_most(amount: int, limit: int, what: str, name: str) -> None:
    if amount > limit:
        raise MeasurementError(
            f"{name} is too large: it has more than {limit:,} {what}. Split it by feeder, or take a shorter "
            "period."
        )


def require_table_fits(n_rows: int, n_columns: int, name: str) -> None:
    """Judge a table by its outline, before any cell is loaded."""
    require_at_most(n_columns, MOST_COLUMNS, "columns", name)
    require_at_most(n_rows * max(1, n_columns - LABEL_COLUMNS), MOST_READINGS, "readings", name)


def require_grid_fits(n_steps: int, n_channels: int, n_readings: int) -> None:
    """The estimator keeps a cell for each step and channel, whether it holds a reading or not."""
    if n_steps * n_channels > MOST_READINGS:
        raise MeasurementError(
            f"{n_readings:,} readings at {n_steps:,} different times on {n_channels:,} channels would fill a "
            f"table of {n_steps * n_channels:,} cells; the limit is {MOST_READINGS:,}. If the meters do not "
            'share their time stamps, put them on one grid with resample="15min". Otherwise take a shorter '
            "period."
        )
