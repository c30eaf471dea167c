"""`dense init`: a commented config and a channel map to start from."""

import json
import logging
import re
from pathlib import Path

from dense_ml.cases.numbering import branch_list, bus_list
from dense_ml.errors import InputError
from dense_ml.files.atomic import write_text
from dense_ml.grid.network import Grid
from dense_ml.grid.topology import BASE
from dense_ml.pmu.draft_map import DraftRow, as_csv, draft_map, own_names
from dense_ml.pmu.placement import place_pmus
from pipelines.plumbing.config_file import PRESETS, known_keys, load_config
from pipelines.plumbing.project import Project
from registry.reporting import flattened

log = logging.getLogger(__name__)


def init(project: Project, source: str, folder: Path, export: Path | None) -> tuple[list[Path], list[DraftRow]]:
    """Returns the files written and the map's rows. It overwrites nothing.

    If the folder has a config already, only the map is written, so that it can be drafted later.
    """
    config_path, map_path = folder / "config.yaml", folder / "channels.csv"
    placement = place_pmus(project.grid, project.config.pmus, BASE)[0]
    untouched = map_path.is_file() and map_path.read_bytes() == as_csv(own_names(placement)).encode()
    if (map_path.exists() and not (export and untouched)) or (config_path.exists() and not export):
        raise InputError(
            f"{map_path if map_path.exists() else config_path} exists. Move it away, or name another folder."
        )
    rows = draft_map(export, placement, project.config.reading) if export else own_names(placement)
    write_text(map_path, as_csv(rows))
    if config_path.exists():
        return [map_path], rows
    lists = _write_lists(project.grid, folder)
    pinned = {"buses": "buses.csv"} if project.grid.bus_ids and _lists_these_buses(project.grid, folder) else {}
    write_text(config_path, _commented_config(project, source, folder, {"channels": "channels.csv"} | pinned))
    return [config_path, map_path, *lists], rows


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


def _commented_config(project: Project, source: str, folder: Path, files: dict[str, str]) -> str:
    name = re.sub(r"[^A-Za-z0-9._-]+", "-", folder.resolve().name).strip("._-")[:60] or "my-grid"
    parent = source if source in PRESETS else str(Path(source).resolve())
    inherited = flattened(load_config(source).shareable())
    values = flattened(project.config.shareable()) | files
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
        comment = "# " if values.get(key) == inherited.get(key) else ""
        setting = f"{'  ' * len(sections)}{comment}{leaf}: {json.dumps(values.get(key), ensure_ascii=False)}"
        lines.append(f"{setting:<40}  # {field.description}")
    return "\n".join(lines) + "\n"
