"""MATPOWER case files (.m and .mat) as plain matrices."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dense_ml.arrays import Array
from dense_ml.errors import InputError
from dense_ml.files.text import MB, check_file, read_text

MAX_CASE_BYTES = 200 * MB

# Columns, as MATPOWER's CASEFORMAT numbers them.
BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV = range(10)
GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS = range(8)
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS = range(11)
PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4
_WIDTHS = {"bus": BASE_KV + 1, "gen": GEN_STATUS + 1, "branch": BR_STATUS + 1}

_RESAVE = "Load the case in MATPOWER and write it again with savecase."


@dataclass
class Case:
    base_mva: float
    bus: Array
    gen: Array
    branch: Array


def read_matpower(path: Path) -> Case:
    tables = _read_mat(path) if path.suffix.lower() == ".mat" else _read_m(path)
    for name in ("baseMVA", *_WIDTHS):
        if name not in tables or tables[name].size == 0:
            raise InputError(f"{path}: mpc.{name} is missing or empty. A case needs baseMVA, bus, gen and branch.")
    for name, width in _WIDTHS.items():
        if tables[name].shape[1] < width:
            raise InputError(f"{path}: mpc.{name} has {tables[name].shape[1]} columns and needs {width}. {_RESAVE}")
    for link in tables.get("dcline", []):
        if len(link) > 2 and link[2] > 0:
            raise InputError(
                f"{path}: the DC line {link[0]:.0f}-{link[1]:.0f} in mpc.dcline cannot be modelled. "
                "Replace it with a load at one end and a generator at the other."
            )
    return Case(float(tables["baseMVA"].flat[0]), *(tables[name][:, :width] for name, width in _WIDTHS.items()))


def _read_mat(path: Path) -> dict[str, Array]:
    from scipy.io import loadmat

    check_file(path, max_bytes=MAX_CASE_BYTES)
    try:
        content = loadmat(path, simplify_cells=True)
        case = next((value for value in content.values() if isinstance(value, dict) and "bus" in value), content)
        names = [name for name in ("baseMVA", "dcline", *_WIDTHS) if name in case]
        return {name: np.atleast_2d(np.asarray(case[name], dtype=float)) for name in names}
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise InputError(f"{path} is not a readable MAT-file ({error}). Save the case with save -v7.") from error


def _read_m(path: Path) -> dict[str, Array]:
    """Read the literal matrices. A case that computes its values is refused: its literals would be wrong."""
    text = read_text(path, max_bytes=MAX_CASE_BYTES)
    text = re.sub(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", lambda block: "\n" * block[0].count("\n"), text)
    text = re.sub(r"[%#].*", "", text)
    header = re.search(r"function\s+(\w+)\s*=", text)
    variable = header[1] if header else "mpc"
    tables: dict[str, Array] = {}
    for use in re.finditer(rf"(?m)(?:^|;)[ \t]*{variable}\.(baseMVA|bus|gen|branch|dcline)\b", text):
        name, line = use[1], text.count("\n", 0, use.end()) + 1
        literal = re.compile(r"\s*=\s*(?:\[([^\[\]=]*)\]|([-+.\deE]+))[ \t]*(?=;|\n|$)").match(text, use.end())
        if literal is None and re.compile(r"\s*=\s*\[[^\]=]*(=|$)").match(text, use.end()):
            raise InputError(f"{path}, line {line}: mpc.{name} never ends. Close it with ]; or restore the file.")
        if literal is None or name in tables:
            raise InputError(f"{path}, line {line}: MATLAB code sets mpc.{name}, and DeNSE runs no code. {_RESAVE}")
        tables[name] = _matrix(literal[1] or literal[2] or "", name, path, line)
    return tables


def _matrix(body: str, name: str, path: Path, first_line: int) -> Array:
    rows: list[list[float]] = []
    carried = ""
    for line, text in enumerate(body.split("\n"), first_line):
        if "..." in text:
            carried += text.partition("...")[0] + " "
            continue
        for words in filter(None, (row.replace(",", " ").split() for row in (carried + text).split(";"))):
            try:
                rows.append([float(word) for word in words])
            except ValueError as error:
                word = str(error).rpartition(": ")[2]
                raise InputError(f"{path}, line {line}: {word} in mpc.{name} is not a number. Correct it.") from None
            if len(words) != len(rows[0]):
                raise InputError(
                    f"{path}, line {line}: this row of mpc.{name} has {len(words)} values and the first has "
                    f"{len(rows[0])}. Give every row the same columns."
                )
        carried = ""
    return np.array(rows, ndmin=2)
