"""Exports the lines' full impedance matrices, which pandapower cannot hold, as OpenDSS line codes."""

import json
import os
from typing import Any

import numpy as np
import pandas as pd

from pp_lineid.arrays import Array, from_sequences
from pp_lineid.files.tables import writing
from pp_lineid.grid.record import line_matrices
from pp_lineid.grid.three_phase import numbers, zero_sequence_per_km

HEADER = """\
! Line codes from pp-lineid: one for each line of a pandapower net, named after its index in net.line.
! Conductors 1, 2, 3 are phases a, b, c, with the neutral reduced into them. Parallel cables are one code.
! They hold at {f_hz:g} Hz: put "Set DefaultBaseFrequency={f_hz:g}" before "New Circuit".
"""


def export_line_codes(net: Any, path: str | os.PathLike[str]) -> dict[int, str]:
    """Write an OpenDSS line code for each line, and return the codes' names by line index.

    A code holds R, X and C per km: the full matrix where one was estimated and written, and else the
    transposed one. A comment above it gives the line's name, buses and length. A line out of service whose
    values are missing gets no code.

    Parameters
    ----------
    net : pandapowerNet
    path : str or path
        The file, which is replaced atomically. Load it in OpenDSS with `Redirect`.
    """
    z_ohm, line = np.array(list(line_matrices(net).values())), net.line
    length_km, parallel = numbers(line, "length_km"), numbers(line, "parallel")
    c0_nf, c1_nf = zero_sequence_per_km(line, "c0_nf_per_km")[0], numbers(line, "c_nf_per_km")
    c_nf_per_km = from_sequences(c0_nf * parallel, c1_nf * parallel)
    amperes = 1e3 * numbers(line, "max_i_ka") * numbers(line, "df", 1.0) * parallel
    is_assumed = np.any([zero_sequence_per_km(line, f"{part}0_ohm_per_km")[1] for part in "rx"], axis=0)
    is_usable = (length_km > 0) & np.isfinite(z_ohm + c_nf_per_km).all(axis=(1, 2))

    codes, parts = {}, [HEADER.format(f_hz=net.f_hz)]
    for row, index in enumerate(line.index.tolist()):
        about = _describe(index, line.iloc[row])
        if not is_usable[row]:
            parts.append(f"! {about}: no code, since its length or a value is missing\n")
            continue
        codes[index], per_km = f"line_{index}", z_ohm[row] / length_km[row]
        rating = f" normamps={amperes[row]:.6g}" if 0 < amperes[row] < np.inf else ""
        parts.append(
            f"! {about}: linecode={codes[index]} length={length_km[row]:.12g} units=km\n"
            + ("! The net has no zero-sequence data for it, so that is assumed.\n" if is_assumed[row] else "")
            + f"New LineCode.{codes[index]} nphases=3 basefreq={net.f_hz:g} units=km{rating}\n"
            f"~ rmatrix={_triangle(per_km.real)}\n"
            f"~ xmatrix={_triangle(per_km.imag)}\n"
            f"~ cmatrix={_triangle(c_nf_per_km[row])}\n"
        )
    with writing(path) as scratch:
        scratch.write_text("\n".join(parts), encoding="ascii")
    return codes


def _describe(index: int, line: pd.Series) -> str:
    """The name is quoted as in JSON, so that no line break in it can end the comment and start a command."""
    name = "" if pd.isna(line.get("name")) is True else f" {json.dumps(str(line['name']))}"
    return f"line {index}{name}, from bus {line.from_bus} to bus {line.to_bus}"


def _triangle(matrix: Array) -> str:
    rows = (" ".join(f"{value:.12g}" for value in row[: n + 1]) for n, row in enumerate(matrix))
    return f"[{' | '.join(rows)}]"
