"""The limits at their real sizes. `make reader-limits` adds the files that are slow to write."""

import sys

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_a_file_past_a_limit_is_refused_under_a_cap_of_2_gb(tmp_path):
    from tests.files.sizes import CAP_BYTES, TOO_LARGE, read_in_child

    names = ["long.csv", "columns.csv", "bytes.csv", "bytes.edi", "line.csv", "nested.zip", "members.zip"]
    for name in names:
        TOO_LARGE[name][0](tmp_path / name)
    outcomes = read_in_child([tmp_path / name for name in names], CAP_BYTES)
    for name, (_, _, outcome) in zip(names, outcomes, strict=True):
        (tmp_path / name).unlink()
        assert TOO_LARGE[name][1] in outcome
