"""`dense init`: a commented config and a channel map to start from."""

import json
import logging
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

from dense_ml.cases.numbering import branch_list, bus_list
from dense_ml.errors import InputError
from dense_ml.files.atomic import write_text
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import BASE
from dense_ml.pmu.draft_map import DraftRow, as_csv, draft_map, own_names
from dense_ml.pmu.placement import bus_of, currents_at, place_pmus, pmu_buses
from pipelines.common.config import Config
from pipelines.common.config_file import PRESETS, known_keys, load_config
from pipelines.common.project import Project
from pipelines.inspection.draft import drafted_roles

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Drafted:
    written: list[Path]
    rows: list[DraftRow]  # of the map
    pmus: list[int]
    unread: list[str]  # the currents at the PMUs that the export lacks
    found: dict[str, object]  # the settings that follow from the export


def init(project: Project, source: str, folder: Path, export: Path | None) -> Drafted:
    """It overwrites nothing. If the folder has a config already, only the map is written, so that can come later."""
    config_path, map_path = folder / "config.yaml", folder / "channels.csv"
    config = project.config
    # The map is what is being made, so it cannot say which currents there are.
    every_current = replace(project, config=config.model_copy(update={"currents": "all"})) if export else project
    grid = every_current.grid
    rows = draft_map(export, _phasors_to_look_for(every_current), config.reading, grid) if export else []
    mapped = {row.channel[:-4] for row in rows if row.channel}
    seen = sorted(bus_of(name) for name in mapped if name.startswith("V"))
    pmus = seen if seen and config.pmus is None else pmu_buses(grid, config.pmus)
    placement = place_pmus(grid, pmus, BASE)[0]
    if (map_path.exists() and not (export and _is_untouched(map_path, every_current))) or (
        config_path.exists() and not export
    ):
        raise InputError(
            f"{map_path if map_path.exists() else config_path} exists. Move it away, or name another folder."
        )
    unread = [name for name in placement.phasors[len(pmus) :] if name not in mapped] if seen else []
    found: dict[str, object] = {"currents": "mapped"} if unread and config.currents == "all" else {}
    found |= {"pmus": pmus} if seen and config.pmus is None and pmus != _default_pmus(grid) else {}
    write_text(map_path, as_csv(rows := rows if export else own_names(placement.every_channel)))
    if config_path.exists():
        return Drafted([map_path], rows, pmus, unread, found)
    lists = _write_lists(grid, folder)
    pinned = {"buses": "buses.csv"} if grid.bus_ids and _lists_these_buses(grid, folder) else {}
    settings = {"channels": "channels.csv"} | pinned | found
    write_text(config_path, _commented_config(project, source, folder, settings, drafted_roles(every_current, export)))
    return Drafted([config_path, map_path, *lists], rows, pmus, unread, {})


def _phasors_to_look_for(project: Project) -> set[str]:
    """At the config's PMUs, or at any bus if it lists none."""
    grid, pmus = project.grid, project.config.pmus
    buses = list(grid.node_of) if pmus is None else pmu_buses(grid, pmus)
    return {*(f"V_{bus}" for bus in buses), *currents_at(grid, buses)}


def _default_pmus(grid: Grid) -> list[int] | None:
    with suppress(InputError):
        return pmu_buses(grid, None)
    return None


def _is_untouched(map_path: Path, project: Project) -> bool:
    """Whether it is the map that `init` writes with no export."""
    with suppress(InputError, OSError):
        channels = place_pmus(project.grid, project.config.pmus, BASE)[0].every_channel
        return map_path.read_bytes() == as_csv(own_names(channels)).encode()
    return False


def _write_lists(grid: Grid, folder: Path) -> list[Path]:
    """What DeNSE calls the buses and branches of a case whose own names for them differ."""
    writers = {"buses.csv": bus_list, "branches.csv": branch_list} if grid.branches.labels else {}
    paths = [folder / name for name in writers if not (folder / name).exists()]
    for path in paths:
        write_text(path, writers[path.name](grid))
    return paths


def _lists_these_buses(grid: Grid, folder: Path) -> bool:
    if not (same := (folder / "buses.csv").read_bytes() == bus_list(grid).encode()):
        log.warning(
            "%s is another list, and stays. To fix the buses' numbers by it, set `buses`.", folder / "buses.csv"
        )
    return same


def _commented_config(
    project: Project, source: str, folder: Path, files: dict[str, object], roles: dict[str, list[str]]
) -> str:
    """Return the config's text. `roles` has the commented lines that go under `reading.columns`, by kind."""
    name = re.sub(r"[^A-Za-z0-9._-]+", "-", folder.resolve().name).strip("._-")[:60] or "my-grid"
    parent = source if source in PRESETS else str(Path(source).resolve())
    inherited = _by_key(load_config(source))
    values: dict[str, Any] = _by_key(project.config) | files
    for key, value in values.items():
        # So that the folder can be moved.
        if isinstance(value, str) and Path(value).is_relative_to(folder.resolve()):
            values[key] = Path(value).relative_to(folder.resolve()).as_posix()
    values["name"] = name if values["name"] == inherited["name"] else values["name"]
    lines = [
        "# Paths are relative to this file. A commented line shows the inherited value: uncomment it to change it.",
        f"extends: {json.dumps(parent, ensure_ascii=False)}",
    ]
    headings: list[str] = []
    for key, field in known_keys().items():
        *sections, leaf = key.split(".")
        for depth, section in enumerate(sections):
            if headings[: depth + 1] != sections[: depth + 1]:
                lines += [""] * (depth == 0) + [f"{'  ' * depth}{section}:"]
        headings = sections
        if drafted := roles.get(leaf) if sections == ["reading", "columns"] else None:
            stated = [
                f"{json.dumps(name, ensure_ascii=False)}: {json.dumps(role)}"
                for name, role in (values[key] or {}).items()
            ]
            lines += [
                f"{f'    {leaf}:':<40}  # {field.description}",
                *(f"      {line}" for line in (*stated, *drafted)),
            ]
            continue
        comment = "# " if values.get(key) == inherited.get(key) else ""
        setting = f"{'  ' * len(sections)}{comment}{leaf}: {json.dumps(values.get(key), ensure_ascii=False)}"
        lines.append(f"{setting:<40}  # {field.description}")
    return "\n".join(lines) + "\n"


def _by_key(config: Config) -> dict[str, Any]:
    """Return the value of each dotted key that may be shared."""
    shareable: Any = config.shareable()
    return {key: reduce(lambda part, name: part.get(name), key.split("."), shareable) for key in known_keys()}
