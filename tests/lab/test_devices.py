"""Profiles and codecs, against words written out from the makers' tables."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lab_interface.devices.meter import Meter
from lab_interface.devices.register_emulator import RegisterEmulator
from lab_interface.errors import ConfigError, DeviceError
from lab_interface.setup.profile import Profile
from lab_interface.setup.registers import Register, blocks
from lab_interface.setup.setpoints import SetpointForm
from lab_interface.setup.textfiles import SHIPPED_PROFILES, read_toml
from tests.lab.labs import write_toml
from tests.lab.servers import floats, raw_unit

NAMES = ["v_a", "v_b", "v_c", "i_a", "i_b", "i_c", "p_a", "p_b", "p_c", "p", "q_a", "q_b", "q_c", "q", "f"]
VALUES = [230.5, 231.5, 229.5, 1.5, 2.5, 3.5, 100, -200, 400, 300, 10, 20, -70, -40, 50.25]
# The wire addresses of NAMES, the function, and how many requests a poll may take.
MAPS = {
    "sicam-q100": ([200, 202, 204, 208, 210, 212, 226, 228, 230, 232, 234, 236, 238, 240, 274], 3, 1),
    "sicam-p": ([40000 + n for n in (201, 203, 205, 209, 211, 213, *range(227, 243, 2))], 3, 1),
    "pac4200": ([1, 3, 5, 13, 15, 17, 25, 27, 29, 65, 31, 33, 35, 67, 55], 3, 1),
    "janitza-umg": ([19000 + n for n in (0, 2, 4, 12, 14, 16, 20, 22, 24, 26, 36, 38, 40, 42, 50)], 3, 1),
    "sdm630": ([0, 2, 4, 6, 8, 10, 12, 14, 16, 52, 24, 26, 28, 60, 70], 4, 2),
}
# The GridLab's first house: P raw = P / 2.2 and Q raw = (1990 - Q) / 2.254.
DRIVE = {
    "format": 1,
    "kind": "emulator",
    "type": "int16",
    "registers": {
        "p": {"address": 1065, "gain": 2.2},
        "q": {"address": 1062, "gain": -2.254, "offset": 1990},
    },
}


def shipped(name):
    return read_toml(SHIPPED_PROFILES / f"{name}.toml", Profile)


def words_of(name):
    addresses = MAPS[name][0]
    filler = dict.fromkeys(range(min(addresses), max(addresses) + 2), 0x1234)
    return filler | floats(dict(zip(addresses, VALUES, strict=False)))


@pytest.mark.parametrize("name", MAPS)
def test_meter_profiles_read_the_makers_addresses_in_blocks(name):
    addresses, function, most_requests = MAPS[name]
    with raw_unit(words_of(name), [function]) as (unit, requests):
        values = Meter(unit, shipped(name)).read().with_totals().values
    assert values == dict(zip(NAMES[: len(addresses)], VALUES, strict=False)) | {"v": 230.5}
    assert len(requests) == most_requests
    assert name != "sdm630" or max(count for *_, count in requests) <= 60


def test_only_maps_that_no_maker_confirms_are_marked_so():
    unconfirmed = {path.stem for path in SHIPPED_PROFILES.glob("*.toml") if not shipped(path.stem).confirmed}
    assert unconfirmed == {"sicam-p", "sunspec-123", *(p.stem for p in SHIPPED_PROFILES.glob("generic-*"))}


def test_sicam_codes_become_gaps_with_their_reason():
    words = words_of("sicam-q100") | {200: 0x4366, 201: 0x199A}  # 230.1
    words |= {208: 0x7F80, 209: 0, 274: 0x7F80, 275: 1, 204: 0x7F80, 205: 2, 226: 0x7FC0, 227: 0}
    with raw_unit(words) as (unit, _):
        sample = Meter(unit, shipped("sicam-q100")).read().with_totals()
    assert sample.gaps == {
        "i_a": "overflow",
        "f": "invalid",
        "v_c": "not calculated",
        "v": "not calculated",
        "p_a": "not a number",
    }
    assert not sample.gaps.keys() & sample.values.keys()
    assert sample.values["v_a"] == pytest.approx(230.1)


@pytest.mark.parametrize("function", [6, 16])
def test_a_users_profile_whose_zero_is_not_raw_zero(tmp_path, function):
    path = write_toml(tmp_path / "drive.toml", DRIVE, {"write_function": function})
    words = {1062: 0, 1065: 0}
    with raw_unit(words, [3, function]) as (unit, _):
        drive = RegisterEmulator(unit, SetpointForm(read_toml(path, Profile)), 30)
        assert drive.read_back() == [1.99j]
        drive.write([-2.2 + 4.244j])
        assert words == {1065: 65536 - 1000, 1062: 65536 - 1000}
        drive.zero()
        assert words == {1065: 0, 1062: 883}


def test_the_generic_emulator_writes_p_and_q_at_once_and_feeds_its_watchdog():
    words = dict.fromkeys([0, 1, 2, 3, 10], 7)
    with raw_unit(words) as (unit, requests):
        emulator = RegisterEmulator(unit, SetpointForm(shipped("generic-pq")), 30)
        emulator.write([70 - 1j])
        emulator.feed_watchdog()
    assert words == {0: 0x0001, 1: 0x1170, 2: 0xFFFF, 3: 0xFC18, 10: 30}
    assert requests == [(16, 0, 4), (16, 10, 1)]


def test_a_heartbeat_changes_and_a_marker_tells_another_device(tmp_path):
    extra = {
        "registers.heartbeat": {"address": 5, "gain": 60},
        "registers.marker": {"address": 9},
        "marker_value": 800,
    }
    words = {1062: 0, 1065: 0, 5: 0, 9: 800}
    with raw_unit(words) as (unit, _):
        drive = RegisterEmulator(
            unit, SetpointForm(read_toml(write_toml(tmp_path / "d.toml", DRIVE, extra), Profile)), 30
        )
        assert [(drive.feed_watchdog(), words[5])[1] for _ in range(3)] == [1, 2, 3]
        drive.identify()
        words[9] = 880
        with pytest.raises(DeviceError, match="marker reads 880, not 800"):
            drive.identify()


def test_an_exception_reply_is_raised():
    with raw_unit({0: 0}) as (unit, _), pytest.raises(DeviceError, match=r"200 with exception 2 \(no such"):
        Meter(unit, shipped("sicam-q100")).read()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"word_order": "LITTLE"}, "word_order: Input should be 'big' or 'little'"),
        ({"registers.p.gain": 0}, "registers.p.gain: must not be zero"),
        ({"registers.q.address": 1065}, "registers.q: overlaps p"),
        ({"registers.p": None}, "needs either p and q"),
        ({"registers.p_a": {"address": 1}}, "needs either p and q"),
        ({"registers": {"i": {"address": 1}}}, "nominal_v: give it"),
        ({"registers.p.type": "coil"}, "registers.p: a coil holds no number"),
        ({"registers.resend_s": 2}, r"registers.resend_s: move this key above the line \[registers\]"),
        ({"registers.p.read_back": False}, "set it at the top"),
        ({"on_start": [{"address": 1}]}, r"on_start\[0\].value: this key is missing"),
        ({"on_start": [{"address": 1, "value": -1}]}, r"on_start\[0\]: a uint16 cannot hold -1"),
        ({"on_start": [{"address": 1, "value": 1.5}]}, "cannot hold 1.5"),
        ({"on_stop": [{"address": 1, "value": 2, "type": "coil"}]}, "a coil's value is 0 or 1"),
        ({"on_stop": ["INP OFF"]}, r"on_stop\[0\]: write it like { address"),
        ({"on_stop": [{"address": 1, "value": 2, "type": "int32"}], "write_function": 6}, "in halves"),
        ({"type": "int32", "max_block": 1}, "max_block: registers.p needs at least 2"),
        ({"model": 123}, 'model: a profile of the kind "emulator" has no such key'),
        ({"registers.watchdgo": {"address": 1}}, 'Did you mean "watchdog"'),
        ({"type": "int32", "write_function": 6}, "in halves"),
        ({"kind": "meter"}, "a meter needs v_a"),
    ],
)
def test_a_bad_profile_is_refused_by_key(tmp_path, changes, message):
    with pytest.raises(ConfigError, match=message):
        read_toml(write_toml(tmp_path / "drive.toml", DRIVE, changes), Profile)


def test_word_order_against_written_out_words():
    assert Register(address=4, word_order="little").encode(230.1) == {4: 0x199A, 5: 0x4366}
    assert Register(address=0, type="int32", word_order="little").decode({0: 0xFC18, 1: 0xFFFF}) == -1000
    assert Register(address=0, sign=-1).encode(0.0) == {0: 0, 1: 0}


@given(
    st.sampled_from(["int16", "uint16", "int32", "uint32", "float32", "float64"]),
    st.sampled_from(["big", "little"]),
    st.sampled_from([1.0, 0.1, -2.254]),
    st.floats(-2e3, 2e3),
    st.sampled_from([1, -1]),
    st.floats(-1e5, 1e5),
)
def test_a_value_comes_back_or_is_refused_but_never_wraps(kind, order, gain, offset, sign, value):
    register = Register(address=3, type=kind, word_order=order, gain=gain, offset=offset, sign=sign)
    try:
        words = register.encode(value)
    except OverflowError:
        assert kind in ("int16", "uint16", "uint32")
    else:
        assert register.decode(words) == pytest.approx(value, abs=register.resolution / 2 + 0.02)


@given(st.sets(st.integers(0, 200), min_size=1), st.integers(4, 125), st.integers(0, 30))
def test_blocks_cover_each_register_whole(slots, most_words, max_gap):
    registers = [Register(address=3 * slot) for slot in slots]
    found = blocks(registers, most_words, max_gap)
    assert max(map(len, found)) <= most_words
    assert all(sum(set(r.span) <= set(block) for block in found) == 1 for r in registers)
