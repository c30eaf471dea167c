"""The record of promotions and rollbacks.

The aliases are the truth. A tag on the registered model lists the releases that rollback can return to, and is
brought into line with the production alias whenever it is read, so a move by hand or a killed command does no harm.
"""

import json
import re
from datetime import UTC, datetime

from dense_ml.grid.topology import Topology
from registry.provenance import user_name
from registry.versions import PRODUCTION, RegisteredModel, Registry, Version

_RELEASES_TAG = "releases"
_RELEASES_KEPT = 500
_LONGEST_DESCRIPTION = 4800


def releases_of(registry: Registry, model: RegisteredModel) -> list[int]:
    releases = [int(number) for number in re.findall(r"\d{1,9}", model.tags.get(_RELEASES_TAG) or "")]
    current = model.aliases.get(PRODUCTION)
    if current is not None and releases[-1:] != [current]:
        releases.append(current)
        save_releases(registry, model, releases)
        record(registry, model.topology, current, "found in production", "the alias was moved outside DeNSE", "")
    return releases


def save_releases(registry: Registry, model: RegisteredModel, releases: list[int]) -> None:
    registry.client.set_registered_model_tag(model.name, _RELEASES_TAG, json.dumps(releases[-_RELEASES_KEPT:]))


def record(registry: Registry, topology: Topology, number: int, action: str, reason: str, figures: str) -> None:
    """A tag keeps every event. The description, which the UI shows first, keeps as many as fit."""
    version = registry.version(topology, number)
    when, who, reason = f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC", user_name(), " ".join(reason.split())
    key = f"history.{1 + max(_history(version), default=0):03}"
    registry.tag(version, {key: f"{when}, {who}: {action}: {reason}. {figures}"})
    lines = [*version.description.split("\n"), f"- {when}, {plain(who)}: **{action}**: {plain(reason)}. {figures}"]
    while len("\n".join(lines)) > _LONGEST_DESCRIPTION and len(lines) > 1:
        lines.pop(next((i for i, line in enumerate(lines) if line.startswith("- ")), 0))
    registry.client.update_model_version(version.model, str(number), "\n".join(lines)[:_LONGEST_DESCRIPTION])


def last_move(version: Version) -> str:
    """When, by whom and how it last moved. Empty if there is no record."""
    history = _history(version)
    return ": ".join(history[max(history)].split(": ")[:2]) if history else ""


def plain(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"[^\w\s.,;:'-]|_", lambda mark: f"&#{ord(mark[0])};", text)


def _history(version: Version) -> dict[int, str]:
    found = ((re.fullmatch(r"history\.(\d{1,9})", tag), text) for tag, text in version.tags.items())
    return {int(match[1]): text for match, text in found if match}
