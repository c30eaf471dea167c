"""The literal matrices of a MATLAB case file. Beyond plain sums, code that could change them is refused."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from dense_ml.arrays import Array
from dense_ml.cases.matlab_sums import FUNCTIONS, NoSum, Sums
from dense_ml.errors import InputError

RESAVE = "Load the case in MATPOWER and write it again with savecase."

_BLOCK_COMMENT = re.compile(r"(?ms)^[ \t]*[%#]\{[ \t]*$.*?^[ \t]*[%#]\}[ \t]*$")
# After a value, a quote is a transpose and opens no text.
_TEXT_OR_COMMENT = re.compile(r"""(?P<text>(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*")|(?P<more>\.\.\.).*|[%#].*""")
_IN_CELLS = re.compile(r"""'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*"|[%#].*|\}""")
_OUTSIDE_BRACKETS = re.compile(r"\.\.\.\n|[\[\](){};,\n]")
_INSIDE_BRACKETS = re.compile(r"[\[\](){}]")
_ASSIGNMENT = re.compile(r"(?s)(?P<variable>\w+)(?:\s*\.\s*(?P<field>\w+))?(?P<index>[^=]*)=(?!=)(?P<value>.*)")
_LITERAL = re.compile(r"(?:\s|\.\.\.)*\[([^\[\]=]*)\]\s*")
_INDEX_NAMES = re.compile(r"define_constants|\[[A-Z_\d\s,.~]*\]\s*=\s*idx_\w+")
_NAME = re.compile(r"(?<![\w.])[A-Za-z]\w*")
_PURE_NAMES = {"Inf", "inf", "NaN", "nan", "pi", "true", "false", "end", "zeros", "ones", "size", "repmat", *FUNCTIONS}
_PRINTING = re.compile(r"(?s)(?:disp|fprintf|warning|save|savecase)\s*\((?P<value>.*)\)|clc|save( +[-\w./']+)*")


def read_matrices(text: str, path: Path, fields: Collection[str], if_literal: Collection[str] = ()) -> dict[str, Array]:
    """Return those of these fields that the file sets. One in `if_literal` is left out unless it is a plain matrix."""
    statements = list(_statements(text, path))
    header = statements and re.fullmatch(r"function\s+\[?\s*(\w+)\s*\]?\s*=\s*[\w.-]+\s*(\(\s*\))?", statements[0][1])
    case = header[1] if header else "mpc"
    while statements and statements[-1][1] in ("end", "endfunction", "return"):
        statements.pop()
    tables: dict[str, Array] = {}
    known, sums = {case, *_PURE_NAMES}, Sums(case, tables)
    for line, statement in statements[bool(header) :]:
        assignment = _ASSIGNMENT.fullmatch(statement)
        if assignment and assignment["variable"] == case and (field := assignment["field"]) in fields:
            literal = _LITERAL.fullmatch(assignment["value"])
            try:
                if literal and not assignment["index"].strip():
                    tables[field] = _matrix(literal[1] or "", field, path, line, sums)
                else:
                    sums.set_field(field, assignment["index"], assignment["value"])
            except NoSum:
                raise InputError(
                    f"{path}, line {line}: MATLAB code sets mpc.{field}, and DeNSE runs no code. {RESAVE}"
                ) from None
        elif _INDEX_NAMES.fullmatch(statement):
            sums.name_columns(statement)
        elif _is_harmless(statement, assignment, case, known) or (not tables and statement.startswith("clear")):
            if assignment and assignment["variable"] == case and (field := assignment["field"]) in if_literal:
                tables.pop(field, None)
                if (literal := _LITERAL.fullmatch(assignment["value"])) and not assignment["index"].strip():
                    with suppress(InputError):
                        tables[field] = _matrix(literal[1], field, path, line, sums)
            elif assignment and (name := assignment["variable"]) != case:
                known.add(name)
                sums.set_variable(
                    name, None if assignment["field"] or assignment["index"].strip() else assignment["value"]
                )
        else:
            raise InputError(
                f"{path}, line {line}: `{' '.join(statement[:200].split())[:50]}` could change the case's data, and "
                f"DeNSE runs no code. {RESAVE}"
            )
    return tables


def table_names(text: str) -> list[str]:
    """Return the fields that are set to a matrix, or a cell array, that begins with a number."""
    without_comments = re.sub(r"[%#].*", "", _BLOCK_COMMENT.sub("", text))
    return re.findall(r"(?m)(?:^|;)[ \t]*\w+\.(\w+)\s*=[\s.]*[\[{]\s*[-+\d]", without_comments)


def read_texts(text: str, field: str) -> list[str]:
    """The texts of a field that is a literal cell array; none if it is anything else."""
    text = _BLOCK_COMMENT.sub("", text)
    start = re.search(rf"(?m)^[ \t]*\w+\.{field}\s*=\s*\{{", text)
    texts = []
    for token in _IN_CELLS.finditer(text, start.end()) if start else ():
        if token[0] == "}":
            break
        if token[0][0] in "'\"":
            texts.append(token[0][1:-1].replace(2 * token[0][0], token[0][0]))
    return texts


def _is_harmless(statement: str, assignment: re.Match[str] | None, case: str, known: set[str]) -> bool:
    """Whether it only prints, or sets something that is not read, and calls nothing unknown to do so."""
    if re.fullmatch(rf"{case}\s*=\s*struct\s*(\(\s*\))?", statement):
        return True
    if assignment is None:
        printing = _PRINTING.fullmatch(statement)
        operands = printing and (printing["value"] or "")
    elif (assignment["variable"] == case and not assignment["field"]) or assignment["index"].strip()[:1] not in "({.":
        operands = None
    else:
        operands = assignment["index"] + " " + assignment["value"]
    return operands is not None and all(name in known or name.isupper() for name in set(_NAME.findall(operands)))


def _statements(text: str, path: Path) -> Iterator[tuple[int, str]]:
    """Each statement's line and its text, without comments, and with quoted text emptied."""
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text)
    text = _TEXT_OR_COMMENT.sub(lambda found: "''" if found["text"] else found["more"] or "", text) + "\n"
    start, position, depth, line = 0, 0, 0, 1
    while mark := (_INSIDE_BRACKETS if depth > 0 else _OUTSIDE_BRACKETS).search(text, position):
        position, depth = mark.end(), depth + (mark[0] in "[({") - (mark[0] in "])}")
        if mark[0] in ";,\n":
            if statement := text[start : mark.start()].strip():
                yield line, statement
            line, start = line + text.count("\n", start, position), position
    if depth > 0:
        name = text[start:].partition("=")[0].strip()[:40]
        raise InputError(f"{path}, line {line}: {name} never ends. Close it with ]; or restore the file.")


def _matrix(body: str, name: str, path: Path, first_line: int, sums: Sums) -> Array:
    rows: list[list[float]] = []
    carried = ""
    for line, text in enumerate(body.split("\n"), first_line):
        if "..." in text:
            carried += text.partition("...")[0] + " "
            continue
        for words in filter(None, (row.replace(",", " ").split() for row in (carried + text).split(";"))):
            try:
                rows.append([float(word) for word in words])
            except ValueError:
                rows.append([_cell(word, sums, f"{path}, line {line}: '{word[:40]}' in mpc.{name}") for word in words])
            if len(words) != len(rows[0]):
                raise InputError(
                    f"{path}, line {line}: this row of mpc.{name} has {len(words)} values and the first has "
                    f"{len(rows[0])}. Give every row the same columns."
                )
        carried = ""
    return np.array(rows, ndmin=2)


def _cell(word: str, sums: Sums, place: str) -> float:
    """Such as 135/sqrt(3)."""
    with suppress(ValueError):
        return float(word)
    with suppress(ValueError):
        return float(np.asarray(sums.value(word)).item())
    raise InputError(f"{place} is not a number. Correct it.")
