"""MATPOWER case files (.m and .mat) as plain matrices."""

import itertools
import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dense_ml.arrays import Array
from dense_ml.cases.matlab import RESAVE, read_matrices, read_texts, table_names
from dense_ml.errors import InputError, listing
from dense_ml.files.text import MB, check_file, read_text
from dense_ml.files.vocabulary import section

log = logging.getLogger(__name__)

MAX_CASE_BYTES = 200 * MB

# Columns, as MATPOWER's CASEFORMAT numbers them.
BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV = range(10)
ZONE, VMAX, VMIN = 10, 11, 12
GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS = range(11)
DC_STATUS, DC_PF, DC_QF, DC_QT, DC_LOSS0, DC_LOSS1 = 2, 3, 5, 6, 15, 16
PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4
_WIDTHS = {"bus": BASE_KV + 1, "gen": GEN_STATUS + 1, "branch": BR_STATUS + 1}
_DC_WIDTH = DC_LOSS1 + 1
_FIELDS = ("baseMVA", "dcline", *_WIDTHS)
_IDLE_TABLES = section("other")["idle_case_tables"]
_TITLE_LINES = 10
_TEXTS = ("bus_name", "genfuel", "gentype")


@dataclass
class Case:
    base_mva: float
    bus: Array
    gen: Array
    branch: Array
    dcline: Array = field(default_factory=lambda: np.empty((0, _DC_WIDTH)))
    vm_limits_pu: Array | None = None  # (buses, 2): the lowest, then the highest
    bus_names: tuple[str, ...] = ()
    p_limits_mw: Array | None = None  # (generators, 2): the lowest, then the highest
    fuels: tuple[str, ...] = ()
    title: str = ""  # the file's first comments
    tables: dict[str, Array] = field(default_factory=dict)  # by their names in the file, with every column


def read_matpower(path: Path) -> Case:
    text = "" if path.suffix.lower() == ".mat" else read_text(path, max_bytes=MAX_CASE_BYTES)
    tables, texts = _read_m(text, path) if path.suffix.lower() != ".mat" else _read_mat(path)
    for name in ("baseMVA", *_WIDTHS):
        if name not in tables or tables[name].size == 0:
            raise InputError(f"{path}: mpc.{name} is missing or empty. A case needs baseMVA, bus, gen and branch.")
    for name, width in _WIDTHS.items():
        if tables[name].shape[1] < width:
            raise InputError(f"{path}: mpc.{name} has {tables[name].shape[1]} columns and needs {width}. {RESAVE}")
    dcline = tables.get("dcline", np.empty((0, 0)))
    if dcline.size and dcline.shape[1] <= DC_QT:
        raise InputError(f"{path}: mpc.dcline has {dcline.shape[1]} columns and needs {_DC_WIDTH}. {RESAVE}")
    matrices = (tables[name][:, :width] for name, width in _WIDTHS.items())
    links = np.pad(dcline, ((0, 0), (0, _DC_WIDTH)))[: len(dcline) * bool(dcline.size), :_DC_WIDTH]
    case = Case(float(tables["baseMVA"].flat[0]), next(matrices), next(matrices), next(matrices), links)
    case.vm_limits_pu = tables["bus"][:, [VMIN, VMAX]] if tables["bus"].shape[1] > VMIN else None
    case.p_limits_mw = tables["gen"][:, [PMIN, PMAX]] if tables["gen"].shape[1] > PMIN else None
    names, *kinds = texts
    case.bus_names = tuple(" ".join(name.split()) for name in names) if len(names) == len(case.bus) else ()
    case.fuels = next((tuple(each) for each in kinds if len(each) == len(case.gen)), ())
    case.title = " ".join(line for line in text.split("\n", _TITLE_LINES)[:_TITLE_LINES] if line.startswith("%"))
    case.tables = tables
    return case


def _read_m(text: str, path: Path) -> tuple[dict[str, Array], list[list[str]]]:
    """Its tables, and each of `_TEXTS`."""
    tables = read_matrices(text, path, _FIELDS, if_literal=("gencost",))
    _name_unmodelled(table_names(text), path)
    return tables, [read_texts(text, name) for name in _TEXTS]


def _read_mat(path: Path) -> tuple[dict[str, Array], list[list[str]]]:
    from scipy.io import loadmat

    check_file(path, max_bytes=MAX_CASE_BYTES)
    try:
        content = loadmat(path, simplify_cells=True)
        case = next((value for value in content.values() if isinstance(value, dict) and "bus" in value), content)
        tables = {name: np.atleast_2d(np.asarray(case[name], dtype=float)) for name in _FIELDS if name in case}
        is_table = (
            isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.size for value in case.values()
        )
        _name_unmodelled(itertools.compress(case, is_table), path)
        cells = (np.atleast_1d(case.get(name, [])) for name in _TEXTS)
        return tables, [[text if isinstance(text, str) else "" for text in each] for each in cells]
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise InputError(f"{path} is not a readable MAT-file ({error}). Save the case with save -v7.") from error


def _name_unmodelled(tables: Iterable[str], path: Path) -> None:
    if others := [f"mpc.{name}" for name in dict.fromkeys(tables) if name not in (*_FIELDS, *_IDLE_TABLES)]:
        log.warning(
            "%s: the grid is read without %s, which DeNSE does not model. Whatever is in service there must be given "
            "as loads, generators or branches, or the voltages will be wrong.",
            *(path, listing(others)),
        )
