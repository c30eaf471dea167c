"""The lines of a config that say outright what a user's columns are, for `dense init` to draft."""

import json
import logging
from pathlib import Path

from dense_ml.errors import InputError
from dense_ml.files.tables import IGNORE
from pipelines.common.project import Project
from pipelines.common.snapshots import holds_save_cases
from pipelines.inspection.accounts import understand

log = logging.getLogger(__name__)

_MOST_COLUMNS = 30


def drafted_roles(project: Project, export: Path | None) -> dict[str, list[str]]:
    """Return commented lines by kind of table: for the PMU export, and for the config's history and log."""
    config = project.config
    paths = {"frames": export, "history": Path(config.history), "switching": Path(config.switching or "")}
    tables = {kind: path for kind, path in paths.items() if path and path.is_file() and not holds_save_cases(path)}
    return {kind: _lines(project, path, kind) for kind, path in tables.items()}


def _lines(project: Project, path: Path, kind: str) -> list[str]:
    try:
        # The channel map is only now being drafted, so an export's channels are not looked up.
        account = understand(project, path, kind, has_grid=kind != "frames").account
    except InputError as error:
        log.warning("%s", error)
        return []
    table = account.table
    lines = []
    for suspect in account.unsettled:
        name = table.label(suspect.column)
        log.warning("%s: '%s' looks like %s. Say what it is, under reading.columns.%s.", path, name, suspect.look, kind)
        lines.append(f"# {_quoted(name)}: {IGNORE}  # it looks like {suspect.look}: give its role, or ignore it")
    for column, role in sorted(account.roles.items()):
        # Values, and the marks that go with them by name, are many and need no role.
        is_of_values = any(map(str.isdigit, role)) or (kind != "switching" and role in ("quality", "status"))
        if not is_of_values and column not in table.stated and table.names.count(table.names[column]) == 1:
            lines.append(f"# {_quoted(table.label(column))}: {role}")
    return lines[:_MOST_COLUMNS]


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)
