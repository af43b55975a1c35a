"""Model 704 against pysunspec2, which lays out and reads the registers from SunSpec's own definitions."""

import struct

import pytest
import sunspec2.device
import sunspec2.modbus.client

from lab_interface.devices.station import Station
from lab_interface.devices.sunspec.model_123 import Model123Emulator
from lab_interface.devices.sunspec.model_704 import Model704Emulator
from lab_interface.errors import DeviceError
from lab_interface.setup.setpoints import SetpointForm
from tests.lab.labs import reconfigured, rehearsal
from tests.lab.servers import raw_unit
from tests.lab.test_devices import shipped

SUNSPEC = {"emulators.eB.profile": "sunspec-704"}
IMPLEMENTED = {"WSet_SF": 1, "VarSet_SF": -2, "WSetEna": 0, "VarSetEna": 0, "WSet": 77, "VarSet": 77}
TIMERS = {"WSetRvrtTms": 0, "VarSetRvrtTms": 0}


def image(base, points, ids=(1, 701, 704)):
    data = b"SunS"
    for model_id in ids:
        model = sunspec2.device.Model(model_id)
        for name, value in points.items():
            if name in model.points:
                model.points[name].value = value
        body = model.get_mb()[4:]
        data += struct.pack(">HH", model_id, len(body) // 2) + body
    data += b"\xff\xff\0\0"
    return dict(enumerate(struct.unpack(f">{len(data) // 2}H", data), base))


def scanned(link, unit, model_id=704):
    device = sunspec2.modbus.client.SunSpecModbusClientDeviceTCP(unit, link.host, link.port, timeout=5)
    device.scan()
    return device.models[model_id][0]


@pytest.mark.parametrize("base", [40000, 0, 50000])
def test_pysunspec2_reads_what_we_write(base):
    with raw_unit(image(base, IMPLEMENTED | TIMERS)) as (unit, requests):
        emulator = Model704Emulator(unit, SetpointForm(shipped("sunspec-704")), 30)
        emulator.identify()
        assert {function for function, *_ in requests} == {3}
        emulator.zero()
        emulator.write([2.5 - 1.25j])
        emulator.feed_watchdog()
        assert emulator.read_back() == pytest.approx([2.5 - 1.25j])
        model = scanned(unit.link.config, 1)
    assert (model.WSet.cvalue, model.VarSet.cvalue) == (-2500, 1250)
    for control, mode in (("WSet", "WATTS"), ("VarSet", "VARS")):
        modes = {symbol["name"]: symbol["value"] for symbol in model.points[f"{control}Mod"].pdef["symbols"]}
        found = [model.points[control + end].value for end in ("Ena", "Mod", "Rvrt", "EnaRvrt", "RvrtTms")]
        assert found == [1, modes[mode], 0, 1, 30]


def test_a_device_without_a_reversion_timer_is_known_to_have_no_watchdog():
    with raw_unit(image(40000, IMPLEMENTED)) as (unit, _):
        emulator = Model704Emulator(unit, SetpointForm(shipped("sunspec-704")), 30)
        emulator.zero()
        emulator.feed_watchdog()
        assert not emulator.has_watchdog
        assert scanned(unit.link.config, 1).WSetRvrtTms.value is None


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (
            lambda: image(40000, {}, ids=(1, 123)),
            r"models \[1, 123\] but not 704. Use the profile .sunspec-123",
        ),
        (lambda: image(40000, {}), "does not implement an absolute P"),
        (lambda: {0: 0, 1: 0}, "no SunSpec marker"),
    ],
)
def test_a_device_that_cannot_serve_is_refused(words, message):
    with raw_unit(words()) as (unit, _), pytest.raises(DeviceError, match=message):
        Model704Emulator(unit, SetpointForm(shipped("sunspec-704")), 30).identify()


def test_a_campaign_drives_it_and_its_timer_reverts_to_zero(campaign, tmp_path):
    with rehearsal(reconfigured(campaign, tmp_path, SUNSPEC), tmp_path) as live:
        live.run()
        live.assert_right()
        with Station(live.campaign.lab, live.links) as station:
            station.emulators["eB"].write([2 + 1j])
        assert scanned(live.links["drives"], 2).WSet.cvalue == -2000
        live.bench.clock.sleep(17)
        live.assert_at_zero()


def test_max_block_holds_for_sunspec_too():
    profile = shipped("sunspec-704").model_copy(update={"max_block": 3})
    with raw_unit(image(40000, IMPLEMENTED | TIMERS)) as (unit, requests):
        emulator = Model704Emulator(unit, SetpointForm(profile), 30)
        emulator.zero()
        emulator.write([2.5 - 1.25j])
        assert emulator.read_back() == pytest.approx([2.5 - 1.25j])
    assert max(count for *_, count in requests) <= 3


UNCAPPED = {"WMax": 500, "WMax_SF": 1, "WMaxLimPct": 1000, "WMaxLimPct_SF": -1, "WMaxLim_Ena": 0}
UNCAPPED |= {"WMaxLimPct_RvrtTms": 60}


@pytest.mark.parametrize(
    ("points", "q_point", "percent", "mode"),
    [
        ({"VArWMaxPct": 0}, "VArWMaxPct", -20, "WMax"),
        ({"VArMaxPct": 0, "VArMaxQ1": 2500, "VArMax_SF": 0}, "VArMaxPct", -40, "VArMax"),
    ],
)
def test_pysunspec2_reads_what_we_write_to_model_123(points, q_point, percent, mode):
    words = image(40000, UNCAPPED | points | {"VArPct_SF": -2}, ids=(1, 121, 123))
    with raw_unit(words) as (unit, _):
        emulator = Model123Emulator(unit, SetpointForm(shipped("sunspec-123")), 30)
        emulator.write([-1.5 + 1j])
        assert emulator.read_back() == pytest.approx([-1.5 + 1j])
        model = scanned(unit.link.config, 1, 123)
    modes = {symbol["name"]: symbol["value"] for symbol in model.VArPct_Mod.pdef["symbols"]}
    assert (model.WMaxLimPct.cvalue, model.points[q_point].cvalue) == (30, percent)
    assert (model.WMaxLim_Ena.value, model.VArPct_Ena.value, model.VArPct_Mod.value) == (1, 1, modes[mode])
    assert model.WMaxLimPct_RvrtTms.value == 0  # or the cap would be lifted
    assert not emulator.has_watchdog


@pytest.mark.parametrize(
    ("kva", "message"), [(-1 + 1j, "no Q setpoint"), (-6, "reaches 5000"), (1, "reaches")]
)
def test_model_123_refuses_what_it_cannot_do(kva, message):
    words = image(40000, UNCAPPED, ids=(1, 121, 123))
    before = dict(words)
    with raw_unit(words) as (unit, _), pytest.raises(DeviceError, match=message):
        Model123Emulator(unit, SetpointForm(shipped("sunspec-123")), 30).write([complex(kva)])
    assert words == before
