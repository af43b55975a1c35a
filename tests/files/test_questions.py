"""An ambiguous file is refused once, with a layout file to answer in; `inspect` shows the same."""

import tomllib

import pandapower as pp
import pytest

from pp_lineid.cli import main
from pp_lineid.errors import MeasurementError
from tests.files.exports import DAY, found, read_text, small_net

VAGUE = 'Time;Meter;"Power ""net""";U\n01/02/2025 08:00;Z\\1;1.250;230\n01/02/2025 08:15;Z\\1;2.500;231\n'


def layout_in(error):
    return str(error)[str(error).index("version = 1") :]


def answered(layout, *answers):
    for answer in answers:
        assert f"\n# {answer}\n" in layout
        layout = layout.replace(f"\n# {answer}\n", f"\n{answer}\n")
    return layout


def test_all_questions_come_at_once_and_their_layout_file_answers_them(tmp_path):
    with pytest.raises(MeasurementError, match="4 questions are open") as refusal:
        read_text(tmp_path, VAGUE, "a.csv", timezone="UTC", columns={"U": "voltage V"})
    layout = layout_in(refusal.value)
    assert tomllib.loads(layout) == {
        "version": 1,
        "timezone": "UTC",
        "meters": {},
        "columns": {"U": "voltage V"},
    }
    answers = ("dayfirst = true", 'decimal = "."', r'"Z\\1" = "bus 9"', r'"Power \"net" = "P kW"')
    (tmp_path / "layout.toml").write_text(answered(layout, *answers))
    table = read_text(tmp_path, VAGUE, "a.csv", layout=tmp_path / "layout.toml")
    assert found(table)["2025-02-01 08:15Z p@9"] == pytest.approx(2.5)


def quarters(header, *lines):
    return f"Time,{header}\n" + "".join(
        f"{DAY} {at // 4:02}:{at % 4 * 15:02},{line}\n" for at, line in enumerate(lines)
    )


SUNNY = [max(0, 20 - abs(at - 48)) for at in range(96)]


@pytest.mark.parametrize(
    ("text", "question", "answer", "reading"),
    [
        (quarters("Power K W", "3"), "belong to its unit", '"Power K W" = "P kW"', ("00:00 p", 3)),
        (quarters("Flow,kW", "import,1", "X,2"), "no known direction", 'X = "export"', ("00:15 p", -2)),
        (quarters("PV power kW", "3"), "named after a generator", 'pv = "export"', ("00:00 p", -3)),
        (
            quarters("U,Current,PF", "250,8000,1"),
            "has no unit",
            'Current = "current mA"',
            ("00:00 p", 2),
        ),
        (quarters("Import kW,Utgående kW", "3,1"), "beside an import", 'utgaende = "export"', ("00:00 p", 2)),
        (
            quarters("Import kW,Power kW", "3,1"),
            "never negative",
            '"Power kW" = "P export kW"',
            ("00:00 p", 2),
        ),
        (quarters("Import/export kW", "3"), "both directions", '"Import/export kW" = "P kW"', ("00:00 p", 3)),
        (
            quarters("Capacitive import kvar", "3"),
            "both directions",
            '"Capacitive import kvar" = "Q quadrant4 kvar"',
            ("00:00 q", -3),
        ),
        (
            quarters("U ylin,U keski", "235,231"),
            "both .* read as voltage",
            'ylin = "ignore"',
            ("00:00 v", 231),
        ),
        (
            quarters("Voltage 1", "231"),
            "a phase, a tariff or a bus",
            '"Voltage 1" = "Voltage L1"',
            ("00:00 va", 231),
        ),
        (
            quarters("Power x10 W", "300"),
            "a factor in its name",
            '"Power x10 W" = "P (10 W)"',
            ("00:00 p", 3),
        ),
        (quarters("kW,Multiplier", "0.1,30"), "may or may not", 'Multiplier = "multiply"', ("00:00 p", 3)),
        (quarters("kWh", *range(1, 9)), "may be a counter", 'kWh = "cumulative P kWh"', ("00:15 p", 4)),
        (
            quarters("kWh", 900, 901, 900.5, 902),
            "may be a counter",
            'kWh = "cumulative P kWh"',
            ("00:15 p", -2),
        ),
        (quarters("Aurinko kW", *SUNNY), "as solar power does", 'aurinko = "export"', ("12:00 p", -20)),
        (
            quarters("kW,Phase angle deg", "3,45", "3,40"),
            "the voltage's angle",
            '"Phase angle deg" = "phase angle lag deg"',
            ("00:00 q", 3),
        ),
        (
            quarters("U,amp,PF", "250,10,-0.8"),
            "export or for a leading",
            'PF = "power factor export"',
            ("00:00 p", -2),
        ),
        (f"Date,Hour,kWh\n{DAY},7,3\n{DAY},8,1\n", "number 0 or 1", 'Hour = "hour end"', ("06:00 p", 3)),
        (
            f"Date,Period,kWh\n{DAY},1,3\n{DAY},2,1\n",
            "length is unknown",
            'interval = "30min"',
            ("00:00 p", 6),
        ),
        (
            f"Time,Meter,Phase,kW\n{DAY},Farm,3,2\n{DAY},Flats,1,1\n",
            "number of phases",
            'Phase = "ignore"',
            ("00:00 p", 2),
        ),
        (
            "Time,Way,kW\n" + "".join(f"{DAY} 12:0{at},{row}\n" for at in (0, 5) for row in ("D,3", "X,1")),
            "what tells them apart",
            'x = "export"',
            ("12:00 p", 2),
        ),
        (
            "Time,kW\n" + "".join(f"{DAY} 12:0{at},{kw}\n" for at in (0, 1) for kw in (1, 2)),
            "several different readings",
            'resample = "1min"',
            ("12:00 p", 1.5),
        ),
        (quarters("Direction,kW", "Import,3", "R,1"), "no known direction", 'R = "export"', ("00:15 p", -1)),
        (quarters("Phase,kW", "0,3", "2,1"), "the first phase or the total", '0 = "total"', ("00:00 p", 3)),
    ],
    ids=lambda value: value if isinstance(value, str) and value.islower() and "\n" not in value else "",
)
def test_an_offered_answer_settles_its_question(tmp_path, text, question, answer, reading):
    with pytest.raises(MeasurementError, match=question) as refusal:
        read_text(tmp_path, text)
    (tmp_path / "layout.toml").write_text(answered(layout_in(refusal.value), answer), encoding="utf-8")
    assert found(read_text(tmp_path, text, layout=tmp_path / "layout.toml"))[reading[0]] == pytest.approx(
        reading[1]
    )


def test_inspect_shows_columns_spans_and_gaps(tmp_path, capsys):
    lines = quarters(
        "Farm U L1 (V),Farm U L1 max (V),Farm import (kWh),Colour", *["231,235,0.5,red"] * 8
    ).splitlines()
    (tmp_path / "a.csv").write_text("\n".join(lines[:3] + lines[5:]))
    pp.to_json(small_net(), tmp_path / "net.json")
    for options, place in (([], "-"), (["--net", str(tmp_path / "net.json")], "bus 7")):
        assert main(["inspect", str(tmp_path / "a.csv"), *options]) == 0
        shown = " ".join(capsys.readouterr().out.split())
        assert "'Farm U L1 (V)' voltage in V, phase a 'Farm import (kWh)' active energy drawn in kWh" in shown
        assert (
            "max (V)' set aside: minima, maxima or spreads" in shown
            and "'Colour' set aside: not understood" in shown
        )
        assert (
            f"Farm {place} voltage, active power {DAY} 00:00 {DAY} 01:45 15 min 6 1, the longest 30 min "
            f"after {DAY} 00:15" in shown
        )


def test_inspect_writes_the_questions_into_a_new_file(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(VAGUE)
    command = [
        "inspect",
        str(tmp_path / "a.csv"),
        "--write-layout",
        str(tmp_path / "layout.toml"),
        "--dayfirst",
    ]
    assert main(command) == 1 and "Open questions" in capsys.readouterr().out
    layout = (tmp_path / "layout.toml").read_text()
    assert tomllib.loads(layout)["dayfirst"] and '# decimal = ","' in layout
    assert main(command) == 1 and "exists already" in capsys.readouterr().err
