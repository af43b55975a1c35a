"""A short run of `make fuzz`."""

from tests.files.fuzz import damaged_file_is_read, layout_is_read


def test_a_random_layout_is_read_right_or_refused(tmp_path):
    assert sum(layout_is_read(seed, tmp_path) for seed in range(60)) >= 35


def test_a_damaged_file_raises_only_our_error(tmp_path):
    assert {damaged_file_is_read(seed, tmp_path) for seed in range(150)} == {True, False}
