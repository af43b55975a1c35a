import copy
import difflib
import io
import shutil
import zipfile
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from pandapower.converter.cim.cim2pp.from_cim import from_cim

from pp_lineid import LineIdError, read_net, simulate_measurements, write_cgmes, write_net
from pp_lineid.cli import main
from pp_lineid.files.cgmes.model import CgmesModel
from pp_lineid.fleet.feeders import find_feeders
from pp_lineid.fleet.worker import Settings, run_feeder
from pp_lineid.grid.edits import Draft, NewLine, SetValue, note_proposal, write_edits
from pp_lineid.grid.record import corrected_lines
from tests.fleet.folders import contents
from tests.handover.cim import write_model

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")
RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
NAN = np.nan


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folders = {v: write_model(tmp_path_factory.mktemp("cim") / "in", v) for v in ("2.4.15", "3.0")}
    return {version: (folder, read_net(folder)) for version, folder in folders.items()}


def corrected(net, edits=(), **values):
    net = copy.deepcopy(net)
    values = {column: np.array(own) for column, own in values.items()}
    net.line = corrected_lines(net.line, np.ones(4, bool), values)
    draft = Draft(net)
    write_edits(draft, edits, net.line)
    draft.hand_over()
    return net


def triples(objects):
    return {
        (
            each.get(f"{RDF}about") or f"#{each.get(f'{RDF}ID')}",
            own.tag,
            own.get(f"{RDF}resource") or own.text,
        )
        for each in objects
        for own in each
    }


@pytest.mark.parametrize("version", ["2.4.15", "3.0"])
def test_from_cim_reads_the_corrections_back_and_nothing_else_changes(models, version, tmp_path):
    folder, recorded = models[version]
    edits = [
        *(SetValue("trafo", 0, "tap_pos", -1), SetValue("trafo", 0, "vn_lv_kv", 0.42)),
        *(SetValue("switch", 0, "closed", True), SetValue("line", 1, "in_service", False)),
        *(SetValue("load", 0, "bus", 5), SetValue("line", 2, "from_bus", 2)),
    ]
    values = {"r_ohm_per_km": [0.3, 0.7, NAN, NAN], "r0_ohm_per_km": [1.3, 2.5, NAN, NAN]}
    net, before = corrected(recorded, edits, length_km=[NAN, NAN, 0.3, NAN], **values), contents(folder)
    assert write_cgmes(net, folder, tmp_path / "out").empty
    assert contents(folder) == before

    paths = [str(path) for path in (tmp_path / "out").glob("*.xml")]
    back = (
        read_net(tmp_path / "out") if version == "3.0" else from_cim(paths)
    )  # alone, it fails on 3.0's lines
    for name in ("bus", "line", "trafo", "switch", "load", "ext_grid"):
        own = back[name].drop(columns="cim_topnode", errors="ignore")
        pd.testing.assert_frame_equal(own, net[name][own.columns], check_dtype=False, rtol=1e-9)

    n_changed = 0
    for path, old in before.items():
        new = (tmp_path / "out" / path.name).read_bytes()
        rows = difflib.diff_bytes(difflib.unified_diff, old.split(b"\r\n"), new.split(b"\r\n"), n=0)
        n_changed += sum(row.startswith(b"+ ") for row in rows)
        (model,) = ElementTree.parse(tmp_path / "out" / "differences" / f"{path.stem}_DIFF.xml").getroot()
        reverse, forward = (triples(model.find(f"{{*}}{way}Differences")) for way in ("reverse", "forward"))
        old, new = (ElementTree.fromstring(text) for text in (old, new))
        assert (reverse, forward) == (triples(old) - triples(new), triples(new) - triples(old))
        assert model.find("{*}Model.Supersedes").get(f"{RDF}resource") == old[0].get(f"{RDF}about")
    # 4 impedances, 6 for the length, 3 for the rating, the tap, the switch, 2 terminals off, 2 or 4 moved
    assert n_changed == 17 + (4 if version == "3.0" else 2)


def test_what_cgmes_cannot_hold_is_listed(models, tmp_path):
    folder, recorded = models["3.0"]
    shutil.copytree(folder, tmp_path / "in", ignore=shutil.ignore_patterns("*_SC.xml"))
    edits = [NewLine(9, 2, 9, 0, 0.02), SetValue("load", 0, "bus", 9)]
    net = corrected(recorded, edits, r0_ohm_per_km=[4 * 0.25, 2.5, NAN, NAN])
    left = write_cgmes(net, tmp_path / "in", tmp_path / "out")
    reason = left.set_index(["element_type", "element", "column"]).reason
    assert "no CGMES id" in reason["line", 9, "length_km"] and "service line" in reason["load", 0, "bus"]
    assert (
        "assumed" in reason["line", 0, "r0_ohm_per_km"]
        and "ShortCircuit" in reason["line", 1, "r0_ohm_per_km"]
    )
    assert len(pd.read_csv(tmp_path / "out" / "differences" / "not_expressed.csv")) == len(left)
    for path, content in contents(tmp_path / "in").items():
        assert (tmp_path / "out" / path.name).read_bytes() == content


def test_the_phase_of_a_balanced_load_is_listed(models, tmp_path):
    folder, recorded = models["3.0"]
    draft = Draft(net := copy.deepcopy(recorded))
    note_proposal(draft, "load", 1, "phase", "b")
    note_proposal(draft, "load", 2, "terminal_order", "bca")
    draft.hand_over()
    left = write_cgmes(net, folder, tmp_path / "out")
    assert left[["origin_id", "column"]].values.tolist() == [["_C3", "phase"], ["_C4", "terminal_order"]]
    assert "on phase b." in left.reason[0] and "on phases bca." in left.reason[1]


def test_what_is_back_at_its_record_is_put_back_in_last_months_files(models, tmp_path):
    folder, recorded = models["2.4.15"]

    def state(is_closed, tap):
        return [SetValue("switch", 0, "closed", is_closed), SetValue("trafo", 0, "tap_pos", tap)]

    write_cgmes(may := corrected(recorded, state(True, 1)), folder, tmp_path / "may")
    assert b"Switch.open>false<" in (tmp_path / "may" / "village_SSH.xml").read_bytes()
    for source in (tmp_path / "may", folder):
        assert write_cgmes(corrected(may, state(False, 0)), source, out := tmp_path / f"{source.name}2").empty
        assert (out / "village_SSH.xml").read_bytes() == (folder / "village_SSH.xml").read_bytes()


def test_a_workbook_holds_all_of_the_net(models, tmp_path, caplog):
    folder, recorded = models["3.0"]
    write_net(corrected(recorded, r_ohm_per_km=[0.3, NAN, NAN, NAN]), tmp_path / "net.xlsx")
    assert "serialize" not in caplog.text
    write_cgmes(read_net(tmp_path / "net.xlsx"), folder, tmp_path / "out")
    expected = (folder / "village_EQ.xml").read_bytes().replace(b".r>0.05<", b".r>0.06<")
    assert (tmp_path / "out" / "village_EQ.xml").read_bytes() == expected


def test_a_pattern_needs_no_suffix_and_must_name_one_model(models, tmp_path):
    folder, recorded = models["2.4.15"]
    assert read_net(folder / "village_*").line.origin_id.tolist() == recorded.line.origin_id.tolist()
    for month in ("may", "june"):
        shutil.copytree(folder, tmp_path / month)
    with pytest.raises(LineIdError, match=r"several files named village_EQ\.xml"):
        read_net(tmp_path / "*" / "*.xml")
    with pytest.raises(LineIdError, match="There is no file or folder"):
        read_net(tmp_path / "july")


@pytest.mark.parametrize("encoding", ["UTF-16", "ISO-8859-1"])
def test_archives_and_encodings_stay(models, tmp_path, encoding):
    folder, recorded = models["2.4.15"]
    texts = {p.name: p.read_bytes().decode("utf-8-sig").replace("UTF-8", encoding) for p in folder.iterdir()}
    with zipfile.ZipFile(tmp_path / "all.zip", "w", zipfile.ZIP_DEFLATED) as outer:
        outer.writestr("readme.txt", "ours")
        for name, text in texts.items():
            with zipfile.ZipFile(packed := io.BytesIO(), "w") as inner:
                inner.writestr(name, text.encode(encoding))
            outer.writestr(f"model/{name}.zip", packed.getvalue())
    write_cgmes(
        corrected(recorded, r_ohm_per_km=[0.3, NAN, NAN, NAN]), tmp_path / "all.zip", tmp_path / "out"
    )
    with zipfile.ZipFile(tmp_path / "out" / "all.zip") as outer:
        assert outer.read("readme.txt") == b"ours"
        for name, text in texts.items():
            with zipfile.ZipFile(outer.open(f"model/{name}.zip")) as inner:
                assert inner.read(name) == text.replace(".r>0.05<", ".r>0.06<").encode(encoding)


def test_the_command_and_the_fleet_go_from_cgmes_to_cgmes(models, tmp_path, monkeypatch, capsys):
    folder, recorded = models["3.0"]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        CgmesModel, "net", lambda _: copy.deepcopy(recorded)
    )  # from_cim is slow, and tested above
    shutil.make_archive("north/net", "zip", folder)
    truth = corrected(recorded, [SetValue("trafo", 0, "tap_pos", 1)], r_ohm_per_km=[NAN, 1.0, NAN, NAN])
    table = simulate_measurements(truth, 2, accuracy_class=0.05, buses=range(5))
    table.to_parquet("north/readings.parquet")
    assert main(["estimate", str(folder), "north/readings.parquet", "--structure", "-o", "out"]) == 0
    shutil.copytree(folder, "south/net")
    shutil.copy("north/readings.parquet", "south")
    (feeder,), (loose,) = (find_feeders(name, tmp_path / "results") for name in ("north", "south"))
    run_feeder(loose, Settings(tmp_path / "results", {}, {"structure": True}, False))
    assert (
        run_feeder(feeder, Settings(tmp_path / "results", {}, {"structure": True}, False)).feeder["status"]
        == "corrected"
    )
    assert main(["cgmes", "results/feeders/north/net.json", str(folder), "-o", "again"]) == 0
    shutil.unpack_archive("results/feeders/north/cgmes/net.zip", "fleet")
    for out in ("out", "again", "fleet", "results/feeders/south/cgmes"):
        segment = ElementTree.parse(f"{out}/village_EQ.xml").findall("{*}ACLineSegment")[1]
        assert float(segment.findtext("{*}ACLineSegment.r")) == pytest.approx(0.15, rel=0.03)
        assert ElementTree.parse(f"{out}/village_SSH.xml").findtext(".//{*}TapChanger.step") == "1"
    for command, cause in (
        ("estimate out north/readings.parquet --in-place", "never changed in place"),
        ("estimate out north/readings.parquet -o again", "exists already"),
        ("estimate out north/readings.parquet -o new --table new/lines.csv", "CGMES files alone"),
        ("restore out -o net.json", "no record"),
    ):
        assert main(command.split()) == 1 and cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"<rdf:RDF", b'<!DOCTYPE a [<!ENTITY b "c">]><rdf:RDF', "DOCTYPE"),
        (b"</rdf:RDF>", b"", "village_EQ.xml is not well-formed"),
        (b"EquipmentCore", b"Other", "no CGMES EQ"),
        (b"2013/CIM-schema-cim16", b"CIM100", "must all be"),
        (b"000000000000", b"000000000001", "the same model"),
        (b'"_L', b'"_Other', "files that this net was read from"),
        (b"Village", b"Vill\xe4ge", "encoding"),
    ],
)
def test_bad_files_are_named_and_nothing_is_written(models, tmp_path, old, new, cause):
    folder, recorded = models["2.4.15"]
    path = shutil.copytree(folder, tmp_path / "in") / "village_EQ.xml"
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(LineIdError, match=cause):
        write_cgmes(recorded, tmp_path / "in", tmp_path / "out")
    assert [each.name for each in tmp_path.iterdir()] == ["in"]
