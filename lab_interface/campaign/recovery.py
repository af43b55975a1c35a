"""Bringing down emulators that another run left live. Zero is written before the net is even loaded."""

import logging
import os
import time
from contextlib import suppress

from lab_interface.campaign.opening import open_stand
from lab_interface.errors import LabError, NotAtZeroError
from lab_interface.records.journal import Journal
from lab_interface.safety.background import within
from lab_interface.safety.claims import ask_for_emulators
from lab_interface.safety.hook import AlarmHook
from lab_interface.safety.idle import Idle
from lab_interface.safety.shutdown import bring_down, patience_s
from lab_interface.safety.signals import StopRequest
from lab_interface.safety.stand import Stand
from lab_interface.setup.lab import Lab, load_lab
from lab_interface.setup.sites import Sites

log = logging.getLogger(__name__)


def recover(stand: Stand, journal: Journal) -> None:
    """Finish what the journal's last run could not."""
    if journal.left_at_zero:
        return
    log.info("The last run did not end at zero, so the emulators are brought down first.")
    try:
        mishap = bring_down(stand, lambda: _sites(stand.lab), Idle(stand.lab, journal.idle))
    except NotAtZeroError as alarm:
        stand.hook.report(alarm)
        record_end(stand, journal, alarm)
        raise
    if mishap:
        log.warning("%s", mishap)
    within(stand.disk_patience_s, lambda: journal.end("zeroed after the last run", at_zero=True))


def record_end(stand: Stand, journal: Journal, error: BaseException) -> None:
    reason, at_zero = str(error) or repr(error), not isinstance(error, NotAtZeroError)
    with suppress(OSError):  # a full disk must not hide what happened
        within(stand.disk_patience_s, lambda: journal.end(reason, at_zero=at_zero))


def zero_all(config: str | os.PathLike[str], stop: StopRequest) -> None:
    """It takes no lock and heeds no signal: nothing may stand between a user and zero."""
    with AlarmHook() as hook:
        try:
            hook.lab = lab = load_lab(config)
            with open_stand(lab, stop, hook, claim=False) as stand:
                mishap = bring_down(stand, lambda: _sites_once_alone(lab), Idle(lab))
        except NotAtZeroError:
            raise
        except Exception as error:
            raise NotAtZeroError(
                "DANGER: NOTHING WAS ZEROED. Go and switch off by hand, or mend the cause and try again."
            ) from error
    if mishap:
        raise LabError(mishap)


def _sites(lab: Lab) -> Sites:
    from lab_interface.setup.network import build_network

    return build_network(lab)


def _sites_once_alone(lab: Lab) -> Sites:
    """A run that goes on would write its setpoints again."""
    deadline_s = time.monotonic() + patience_s(lab.config.timing)
    if not ask_for_emulators(lab):
        log.info("Stopping the run that drives these emulators.")
    sites = _sites(lab)
    while not ask_for_emulators(lab) and time.monotonic() < deadline_s:
        time.sleep(0.1)
    return sites
