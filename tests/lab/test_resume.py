"""A resume trusts nothing that the last run left behind."""

import pytest

from lab_interface import LabError, NotAtZeroError
from lab_interface.journal import Journal
from lab_interface.station import Station
from tests.lab.labs import reconfigured, rehearsal, write_toml
from tests.lab.test_devices import DRIVE


def leave_killed(live):
    Journal(live.folder, {}).begin()
    with Station(live.campaign.lab, live.links) as station:
        station.emulators["eA"].write([3 + 2j])


def test_after_a_kill_another_device_is_never_written_to(campaign, tmp_path):
    for marker in (7, 8):
        write_toml(
            tmp_path / f"{marker}.toml", DRIVE, {"registers.marker": {"address": 9}, "marker_value": marker}
        )
    truth, wrong = (reconfigured(campaign, tmp_path, {"emulators.eB.profile": f"{n}.toml"}) for n in (7, 8))
    with rehearsal(wrong, tmp_path, truth) as live:
        leave_killed(live)
        written = []
        live.bench.emulators["eB"].write = written.append
        with pytest.raises(NotAtZeroError, match=r"(?s)DANGER: eB NOT.*marker reads 7, not 8"):
            live.run()
        assert not written
        live.assert_at_zero()


def test_after_a_kill_the_devices_are_inspected_once_at_zero(campaign, tmp_path):
    wrong = reconfigured(campaign, tmp_path, {"meters.head.word_order": "little"})
    with rehearsal(wrong, tmp_path, campaign) as live:
        leave_killed(live)
        with pytest.raises(LabError, match=r'only zero was written:\n  - head: .*word_order = "big"'):
            live.run()
        live.assert_at_zero()


def test_after_a_kill_a_missing_watchdog_is_still_warned_of(campaign, tmp_path, caplog):
    write_toml(tmp_path / "drive.toml", DRIVE)
    with rehearsal(
        reconfigured(campaign, tmp_path, {"emulators.eB.profile": "drive.toml"}), tmp_path
    ) as live:
        leave_killed(live)
        live.run()
        live.assert_right()
    assert "Emulator eB has no watchdog" in caplog.text
