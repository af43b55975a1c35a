"""From a config to a corrected net."""

import copy
import logging
import os
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pp_lineid
from lab_interface.campaign.opening import open_stand
from lab_interface.campaign.recovery import recover
from lab_interface.errors import LabError
from lab_interface.records.folder import CORRECTED_NET, REPORT, claimed
from lab_interface.records.journal import Journal
from lab_interface.safety.background import within
from lab_interface.safety.console import console
from lab_interface.safety.hook import AlarmHook
from lab_interface.safety.leftover import Leftover
from lab_interface.safety.logs import relayed_logs
from lab_interface.safety.signals import StopRequest
from lab_interface.safety.stand import Stand
from lab_interface.setup.lab import load_lab

if TYPE_CHECKING:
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

    Parameters
    ----------
    config : str or path
        A TOML config, or a shipped name such as "gridlab".
    out : str or path
        The run's folder. It gets the journal, measurements.csv, net.json and report.html.
    simulate : bool
        Run against a simulated bench, and touch none of the config's addresses.
    resume : bool
        Go on with the run that is in `out`.
    progress : bool
        Show the live view on standard error.

    Raises
    ------
    LabError
        The run was refused or had to stop. The emulators are at zero.
    NotAtZeroError
        An emulator could not be confirmed at zero, or one that the last run in `out` left live was never
        reached.
    KeyboardInterrupt
        Ctrl-C, SIGTERM or the like stopped the run. The emulators are at zero.
    """
    with StopRequest() as stop:
        try:
            return conduct(config, Path(out), stop, simulate=simulate, resume=resume, progress=progress)[1]
        finally:
            console.finish()


def conduct(
    config: str | os.PathLike[str],
    folder: Path,
    stop: StopRequest,
    *,
    simulate: bool,
    resume: bool,
    progress: bool,
) -> "tuple[Campaign, pp_lineid.LineIdResult]":
    """A bad config is refused, and a killed run zeroed, before pandapower takes its seconds to load."""
    with (
        relayed_logs(),
        AlarmHook() as hook,
        Leftover(folder, simulate=simulate) as leftover,
        ExitStack() as stack,
    ):
        hook.lab = lab = load_lab(config)
        stack.enter_context(claimed(folder, resume=resume))
        with open_stand(lab, stop, hook, simulate=simulate) as stand:
            if not stand.is_simulated:
                leftover.no_bench_is_served()
            bench = "simulated" if stand.is_simulated else "hardware"
            journal = Journal(folder, lab.fingerprint() | {"bench": bench})
            leftover.dismiss()  # from here on, each step says for itself whether all is at zero
            try:
                recover(stand, journal)
                campaign = _measure(stand, journal, progress=progress)
            except BaseException:
                if journal.has_begun:
                    flags = "--simulate --resume" if simulate else "--resume"
                    log.info(
                        'To go on with this run: lineid-lab run "%s" --out "%s" %s', config, folder, flags
                    )
                raise
        with stop.at_once():
            return campaign, _estimate(campaign, journal)


def _measure(stand: Stand, journal: Journal, *, progress: bool) -> "Campaign":
    with stand.stop.at_once():
        from lab_interface.campaign.campaign import Campaign
        from lab_interface.records.table import save_readings

        campaign = Campaign.checked(stand.lab)
    if journal.points:
        log.info("Resuming after %d finished setpoints.", len(journal.points))
    try:
        campaign.run(stand, journal, progress=progress)
    except BaseException:
        if journal.points:
            with suppress(Exception):  # the journal has them, and the first error matters more
                within(stand.disk_patience_s, lambda: save_readings(stand.lab, campaign.network, journal))
        raise
    return campaign


def _estimate(campaign: "Campaign", journal: Journal) -> "pp_lineid.LineIdResult":
    from lab_interface.records.table import save_readings

    log.info("Estimating the lines from %d setpoints.", len(journal.points))
    folder, net = journal.path.parent, copy.deepcopy(campaign.network.net)
    if journal.fingerprint["bench"] == "simulated":  # nobody must sign it off as measured
        net.name = f"{net.name} (simulated bench)".strip()
    table = save_readings(campaign.lab, campaign.network, journal)
    try:
        result = pp_lineid.estimate_line_params(net, table, progress=False)
    except pp_lineid.LineIdError as error:
        raise LabError(f"The readings are safe in {folder}, but the estimate failed: {error}") from error
    pp_lineid.write_net(net, folder / CORRECTED_NET)
    result.to_html(folder / REPORT)
    return result
