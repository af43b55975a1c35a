import zipfile

import pytest

from pp_lineid.errors import MeasurementError
from pp_lineid.files.reader import limits
from tests.files.exports import READINGS, assert_same, expected, notes, read


def packed(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def test_a_zip_is_read_like_a_folder(tmp_path):
    members = {"read me.txt": "Dear customer", "terms.pdf": "%PDF", "__MACOSX/may/._Farm.csv": "\0"}
    for (meter, rows), folder in zip(READINGS.groupby("meter"), ("may/", "../"), strict=True):
        members[f"{folder}{meter}.csv"] = rows.drop(columns="meter").to_csv(index=False)
    table = read(packed(tmp_path / "a.ZIP", members))
    assert_same(table, expected())
    assert "read me.txt" in notes(table) and [path.name for path in tmp_path.iterdir()] == ["a.ZIP"]


def test_a_zip_that_cannot_be_read(tmp_path, monkeypatch):
    path = tmp_path / "a.zip"
    with pytest.raises(MeasurementError, match="holds no CSV"):
        read(packed(path, {"inner.zip": ""}))
    with pytest.raises(MeasurementError, match=r"Cannot read .*a\.zip.b\.xlsx"):
        read(packed(path, {"b.xlsx": "text"}))
    path.write_text("text")
    with pytest.raises(MeasurementError, match=r"Cannot read .*a\.zip"):
        read(path)
    monkeypatch.setattr(limits, "MOST_TEXT_BYTES", 1000)
    with pytest.raises(MeasurementError, match="bytes when unpacked"):
        read(packed(path, {"a.csv": "0" * 600, "b.csv": "0" * 600}))
