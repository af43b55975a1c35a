"""A tuner's file: a NumPy archive of plain arrays and one JSON text. Nothing in it is run."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from pp_lineid.arrays import Array
from pp_lineid.errors import LineIdError
from pp_lineid.files.atomic import replacing

KIND, FORMAT = "pp-lineid tuner", 1


def write_state(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps({"kind": KIND, "format": FORMAT, **header})
    try:
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, header=np.array(text), **arrays)
    except OSError as error:
        raise LineIdError(
            f"Cannot save the tuner as {path}: {error.strerror or error}. Choose another place."
        ) from error


def read_state(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Array]]:
    try:
        with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header")))
        is_ours, version = header.pop("kind") == KIND, int(header.pop("format"))
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise LineIdError(f"Cannot read the tuner {path}: {error.strerror}. Check the path.") from error
    except Exception as error:  # zipfile, zlib, NumPy and json each have their own
        raise damaged(path) from error
    if not is_ours:
        raise damaged(path)
    if version > FORMAT:
        raise LineIdError(f"{path} was saved by a later pp-lineid (format {version}). Upgrade pp-lineid.")
    return header, arrays


def damaged(path: str | os.PathLike[str]) -> LineIdError:
    return LineIdError(
        f"{path} is damaged, or is no file from OnlineTuner.save. Use a backup, or start a new tuner."
    )
