"""The workspace's own MLflow database, without MLflow, which takes seconds to import and open.

Only two things are done here: reading the registry, and mending paths after the workspace has moved.
"""

import logging
import re
import sqlite3
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, urlsplit
from urllib.request import url2pathname

log = logging.getLogger(__name__)

_BUSY_TIMEOUT_S = 60
_LOCATIONS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)


# These two have the names of MLflow's own entities' attributes.
@dataclass(frozen=True)
class ModelRow:
    name: str
    aliases: dict[str, int]
    tags: dict[str, str]


@dataclass(frozen=True)
class VersionRow:
    name: str
    version: int
    run_id: str | None
    source: str
    creation_timestamp: int
    description: str | None
    current_stage: str | None
    tags: dict[str, str]


def models_like(database: Path, pattern: str) -> list[ModelRow]:
    with closing(_open(database)) as db:
        aliases = _grouped(db, "SELECT name, alias, version FROM registered_model_aliases WHERE name LIKE ?", pattern)
        tags = _grouped(db, "SELECT name, key, value FROM registered_model_tags WHERE name LIKE ?", pattern)
        names = db.execute("SELECT name FROM registered_models WHERE name LIKE ?", [pattern])
        return [ModelRow(name, aliases[name,], tags[name,]) for (name,) in names]


def versions_like(database: Path, pattern: str) -> list[VersionRow]:
    with closing(_open(database)) as db:
        tags = _grouped(db, "SELECT name, version, key, value FROM model_version_tags WHERE name LIKE ?", pattern)
        rows = db.execute(
            "SELECT name, version, run_id, COALESCE(storage_location, source), creation_time, description, "
            "current_stage FROM model_versions WHERE name LIKE ? AND current_stage IS NOT 'Deleted_Internal'",
            [pattern],
        )
        return [VersionRow(*row, tags=tags[row[:2]]) for row in rows]  # type: ignore[misc]


def follow_move(database: Path) -> None:
    """MLflow stores absolute paths. Point those of a workspace that was moved, copied or restored at its own files."""
    here = database.parent / "artifacts"
    with closing(_open(database)) as db:
        places = _earlier_places(db, here)
        db.rollback()
        with db:
            for root in places:
                for table, column in _LOCATIONS:
                    db.execute(
                        f"UPDATE {table} SET {column} = :new || substr({column}, length(:old)) "
                        f"WHERE substr({column}, 1, length(:old)) = :old",
                        {"old": f"{root}/", "new": here.as_uri()},
                    )
                log.info("The workspace has moved, so MLflow now finds its files in %s.", here)


def _earlier_places(db: sqlite3.Connection, here: Path) -> set[str]:
    """Other folders named `artifacts` whose files are here. A database that was copied alone goes on using those."""
    places = set()
    for table, column in _LOCATIONS[:1] + _LOCATIONS[2:]:
        query = f"SELECT {column} FROM {table} WHERE {column} LIKE 'file:%' AND instr({column}, ?) != 1"
        for (location,) in db.execute(query, [f"{here.as_uri()}/"]):
            for found in re.finditer("/artifacts(?=/)", location):
                root, rest = location[: found.end()], location[found.end() + 1 :]
                # An experiment has no folder until it has a file.
                is_gone = table == "experiments" and "/" not in rest and not _path(root).parent.exists()
                if is_gone or (here / url2pathname(rest)).exists():
                    places.add(root)
    return places


def _path(uri: str) -> Path:
    return Path(url2pathname(urlsplit(uri).path))


def _open(database: Path) -> sqlite3.Connection:
    """Within one transaction, so that tags and aliases are of one moment."""
    db = sqlite3.connect(f"file:{quote(database.as_posix(), safe='/:')}?mode=rw", _BUSY_TIMEOUT_S, uri=True)
    db.execute("BEGIN")
    return db


def _grouped(db: sqlite3.Connection, query: str, pattern: str) -> defaultdict[tuple[object, ...], dict]:
    groups: defaultdict[tuple[object, ...], dict] = defaultdict(dict)
    for *owner, key, value in db.execute(query, [pattern]):
        groups[tuple(owner)][key] = value
    return groups
