"""From a config to a corrected net."""

import copy
import logging
import os
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pp_lineid
from lab_interface.clock import Clock
from lab_interface.devices.station import Station
from lab_interface.errors import LabError
from lab_interface.records.journal import (
    CORRECTED_NET,
    GAPS,
    MEASUREMENTS,
    RECORDED_NET,
    REPORT,
    Journal,
    claimed,
)
from lab_interface.safety.leftover import Leftover
from lab_interface.setup.lab import Lab, load_lab
from pp_lineid.files import atomic

if TYPE_CHECKING:
    import pandas as pd

    from lab_interface.campaign.campaign import Campaign

log = logging.getLogger(__name__)


def run_campaign(
    config: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    simulate: bool = False,
    resume: bool = False,
    progress: bool = True,
) -> "pp_lineid.LineIdResult":
    """Measure a config's plan, estimate the lines, and return the result of `estimate_line_params`.

    Args:
        config: The path of a TOML config, or a shipped name such as "gridlab".
        out: The run's folder. It gets the journal, measurements.csv, net.json and report.html.
        simulate: Run against a simulated bench, and touch none of the config's addresses.
        resume: Go on with the run that is in `out`.
        progress: Show a progress bar.

    Raises:
        LabError: The run was refused or had to stop. The emulators are at zero.
        NotAtZeroError: An emulator could not be confirmed at zero, or one that the last run in `out`
            left live was never reached.
        KeyboardInterrupt: Ctrl-C, SIGTERM or the like stopped the run. The emulators are at zero.
    """
    folder = Path(out)
    with Leftover(folder, simulate=simulate) as leftover, ExitStack() as stack:
        lab = load_lab(config)
        stack.enter_context(claimed(folder, resume=resume))
        # pandapower takes seconds to load, so a bad config or folder is refused first.
        from lab_interface.campaign.campaign import Campaign

        campaign = Campaign.checked(lab)
        journal = _measure(campaign, folder, leftover, simulate=simulate, progress=progress)
        log.info("Estimating the lines from %d setpoints.", len(journal.points))
        net = copy.deepcopy(campaign.network.net)
        if journal.fingerprint["bench"] == "simulated":  # nobody must sign it off as measured
            net.name = f"{net.name} (simulated bench)".strip()
        try:
            result = pp_lineid.estimate_line_params(net, _save_readings(campaign, journal), progress=False)
        except pp_lineid.LineIdError as error:
            raise LabError(f"The readings are safe in {folder}, but the estimate failed: {error}") from error
        pp_lineid.write_net(net, folder / CORRECTED_NET)
        result.to_html(folder / REPORT)
        return result


def open_station(lab: Lab, stack: ExitStack) -> tuple[Station, Clock, bool]:
    """The devices at the config's own addresses, their clock, and whether `simulate` is serving them."""
    from lab_interface.bench.remote_clock import RemoteClock

    station = stack.enter_context(Station(lab, lab.config.links))
    if clock := RemoteClock.find(lab.config):
        stack.callback(clock.close)
        return station, clock, True
    return station, Clock(), False


def _measure(
    campaign: "Campaign", folder: Path, leftover: Leftover, *, simulate: bool, progress: bool
) -> Journal:
    lab = campaign.lab
    clock: Clock
    with ExitStack() as stack:
        if simulate:
            from lab_interface.bench import Bench

            bench = stack.enter_context(Bench(lab, campaign.network))
            station, clock = stack.enter_context(Station(lab, bench.links)), bench.clock
        else:
            station, clock, simulate = open_station(lab, stack)
            if not simulate:
                leftover.no_bench_is_served()
        journal = Journal(folder, lab.fingerprint() | {"bench": "simulated" if simulate else "hardware"})
        if journal.points:
            log.info("Resuming after %d finished setpoints.", len(journal.points))
        try:
            campaign.run(station, clock, journal, progress=progress)
        except BaseException:
            if journal.points:
                with suppress(OSError):  # the journal has them, and the first error matters more
                    _save_readings(campaign, journal)
            raise
        finally:
            if journal.has_begun:  # the campaign has then said for itself whether all is at zero
                leftover.dismiss()
    return journal


def _save_readings(campaign: "Campaign", journal: Journal) -> "pd.DataFrame":
    from lab_interface.records.table import gap_table, standard_table

    folder = journal.path.parent
    table, gaps = standard_table(campaign.lab, campaign.network, journal.points), gap_table(journal.points)
    atomic.write_text(folder / MEASUREMENTS, table.to_csv(index=False))
    pp_lineid.write_net(campaign.network.net, folder / RECORDED_NET)
    if len(gaps):
        atomic.write_text(folder / GAPS, gaps.to_csv(index=False))
        log.warning("%d readings are missing; %s says why.", len(gaps), folder / GAPS)
    return table
