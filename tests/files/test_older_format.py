"""A net from an older pandapower goes back in that format.

pandapower 2.14.10 wrote the stored file. Its empty tables and standard types were removed.
"""

import json
from pathlib import Path

import pandapower as pp
import pytest

from pp_lineid import LineIdWarning, read_net, restore_line_params, write_net
from pp_lineid.grid.edits import Draft, SetValue, write_edits

STORED = Path(__file__).with_name("stored") / "net_pandapower_2_14.json"


def parts(path):
    found = json.loads(path.read_text(encoding="utf-8"))["_object"]
    return found | {name: json.loads(found[name]["_object"]) for name in ("line", "trafo")}


def test_only_the_changes_reach_the_file_and_a_restore_takes_them_out(tmp_path):
    source, saved = STORED, tmp_path / "net.json"
    net = read_net(source)
    draft = Draft(net)
    write_edits(
        draft, [SetValue("line", 1, "r_ohm_per_km", 0.9), SetValue("trafo", 0, "tap_pos", 1)], net.line
    )
    draft.hand_over()
    write_net(net, saved)
    old, new = parts(source), parts(saved)
    assert [name for name in new if new[name] != old.get(name)] == ["line", "trafo"]
    assert new["trafo"]["columns"] == [*old["trafo"]["columns"], "lineid_structure"]
    net = read_net(saved)
    assert (net.line.r_ohm_per_km.tolist(), net.trafo.tap_pos[0]) == ([0.642, 0.9], 1)
    restore_line_params(net)
    write_net(net, saved)
    assert parts(saved) == old


def test_a_change_that_the_older_format_cannot_hold_is_not_lost(tmp_path):
    net = read_net(STORED)
    net.load["const_z_q_percent"] = 40.0
    with pytest.warns(LineIdWarning, match="do not fit the older format"):
        write_net(net, tmp_path / "net.json")
    assert pp.from_json(tmp_path / "net.json").load.const_z_q_percent.tolist() == [40, 40]
