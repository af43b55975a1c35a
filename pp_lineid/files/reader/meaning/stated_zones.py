"""The zone that a table gives for its own stamps: in a header, in a column, or above the header."""

import re
from contextlib import suppress
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from pp_lineid.files.reader.containers.cells import labels_of
from pp_lineid.files.reader.meaning.stamps import ZONE_HOURS, utc_offset
from pp_lineid.files.reader.meaning.table import Table
from pp_lineid.files.reader.words.spelling import ZONE_NAME, words_of


def in_stated_zone(times: pd.Index, table: Table, positions: list[int]) -> tuple[pd.Index, str | None]:
    """The times, in UTC if their offsets are stated; and the zone of those that are still local."""
    zone = table.layout.timezone
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return times, zone
    texts = [table.cells.headers[position] for position in positions]
    titles = [value for role, value in table.titles if role == "zone"]
    for position in table.having("zone"):
        codes, labels = labels_of(table.cells.columns[position])
        offsets = pd.TimedeltaIndex([_offset(label) for label in labels])
        # A column that says CET all year round names the zone, and not the offset.
        if (
            offsets[:-1].notna().all()
            and len(labels) > 1
            and not (len(labels) == 2 and _is_seasonal(labels[0]))
        ):
            return (times - offsets.take(codes.astype(np.intp))).tz_localize("UTC"), zone
        if len(labels) == 2 and _named(labels[0]):
            texts.append(labels[0])
        else:
            table.set_aside(position, "zones that are not understood, for which timezone= stands in")
    if named := next(filter(None, map(_named, (*texts, *titles))), None):
        return times, named
    if (
        not zone
        and (
            offsets := pd.TimedeltaIndex(
                [_offset(text) for text in titles if not _is_seasonal(text)]
            ).dropna()
        ).size
    ):
        return (times - offsets[0]).tz_localize("UTC"), zone
    return times, zone


def _is_seasonal(text: str) -> bool:
    return text.upper() in ("CET", "MEZ", "WET", "EET") or text.count(" ") > 1


def _named(text: str) -> str | None:
    if name := ZONE_NAME.search(text):
        with suppress(LookupError, ValueError, OSError):
            return ZoneInfo(name[0]).key
    return None


def _offset(text: str) -> pd.Timedelta | None:
    if text.upper() in ZONE_HOURS or text == "Z":
        return pd.Timedelta(hours=ZONE_HOURS.get(text.upper(), 0))
    if re.fullmatch(r"[-+]?(1[0-4]|0?\d)(:?[0-5]\d)?", text) and (
        text[0] in "+-" or int(text.replace(":", "")) < 15
    ):
        text = f"UTC{text if text[0] in '+-' else '+' + text}"
    return utc_offset(words_of(text))
