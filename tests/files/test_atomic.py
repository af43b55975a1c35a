import errno
import os
import stat

import pytest

from pp_lineid.files.atomic import write_text


@pytest.mark.skipif(os.name != "posix", reason="Only POSIX can sync a folder.")
@pytest.mark.parametrize("is_refused", [False, True])
def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch, is_refused):
    seen = []

    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            seen.append([path.name for path in tmp_path.iterdir()])
            if is_refused:
                raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    write_text(tmp_path / "a.txt", "new")
    assert seen == [["a.txt"]] and (tmp_path / "a.txt").read_text() == "new"
