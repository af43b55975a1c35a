"""From all meters' recordings to one standard table."""

from collections import defaultdict
from typing import TYPE_CHECKING

import pandas as pd

from pp_lineid.files.reader.conversion.assembly import from_channels, require_one_clock
from pp_lineid.files.reader.conversion.channels import (
    Channel,
    read_meters,
    to_channels,
    with_lone_phases,
    with_phases_as_powers_have,
)
from pp_lineid.files.reader.conversion.choices import LONE, chosen
from pp_lineid.files.reader.conversion.units import spoken
from pp_lineid.files.reader.conversion.windows import are_telling
from pp_lineid.files.reader.layout import Layout
from pp_lineid.files.reader.meaning.meters import Place
from pp_lineid.files.reader.meaning.recording import Recording
from pp_lineid.files.reader.notes import Notes

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def finished_table(
    recordings: list[Recording],
    places: dict[str, Place],
    net: "pandapowerNet",
    layout: Layout,
    notes: Notes,
    *,
    has_phases: bool,
) -> pd.DataFrame | None:
    """Empties `recordings`. `has_phases` says that a table which this one will join has them."""
    require_one_clock([(recording.where, recording.values.index) for recording in recordings])
    unplaced = defaultdict(list)
    for recording in recordings:
        if recording.label not in places:
            unplaced[recording.label, recording.identity].append(recording)
            notes.verdicts[recording.table].setdefault(
                recording.name, f"{recording.meaning.in_full()}; its meter has no place"
            )
    if not places:  # so that their questions come with the one for their places
        for own in unplaced.values():
            chosen(own, None, notes)
    channels, windows = to_channels(read_meters(recordings, places, net, layout, notes), net, layout, notes)
    powers = {channel.phase for channel in channels if channel.measurement_type == "p"}
    has_phases = has_phases or layout.keep_detail or not powers or bool(powers - {None, LONE})
    channels = with_lone_phases(channels, notes, has_phases=has_phases)
    if not has_phases:
        channels = with_phases_as_powers_have(channels, notes)
    if not (channels := {channel: values for channel, values in channels.items() if len(values)}):
        return None
    has_windows = layout.keep_detail or are_telling(window for own in windows.values() for window in own)
    if not layout.keep_detail:
        _note_unshared_times(channels, notes)
    return from_channels(channels, windows if has_windows else None, is_grid=not layout.keep_detail)


def _note_unshared_times(channels: dict[Channel, pd.Series], notes: Notes) -> None:
    times = {}
    for quantity in ("v", "p"):
        own = [values.index for key, values in channels.items() if key.measurement_type == quantity]
        times[quantity] = max(own, key=len, default=pd.Index([]))
        if not isinstance(times[quantity], pd.DatetimeIndex) or len(times[quantity]) < 2:
            return
    steps = {quantity: own.diff().median() for quantity, own in times.items()}
    if len(times["v"].intersection(times["p"])) < 0.5 * max(map(len, times.values())):
        notes.add(
            f"Voltages (every {spoken(steps['v'])} from {times['v'][0]}) and powers (every "
            f"{spoken(steps['p'])} from {times['p'][0]}) share few of their times. resample= averages "
            "them onto one grid."
        )
