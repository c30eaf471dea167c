"""How many frames each topology has had that had no version of its own, as this workspace has seen them."""

import json
import logging
from collections import Counter
from contextlib import suppress
from pathlib import Path

from dense_ml.errors import InputError
from dense_ml.files.atomic import write_text
from dense_ml.files.versions import check_format
from dense_ml.grid.topology import Topology
from registry.versions import Registry

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_MOST_TOPOLOGIES = 500


def frames_answered(registry: Registry) -> Counter[Topology]:
    """Nothing, if the file is gone or damaged: it is only advice."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        stored = json.loads(_path(registry).read_text())
        check_format(stored["format_version"], FORMAT_VERSION, str(_path(registry)))
        return Counter({Topology.named(name): int(count) for name, count in stored["frames"].items()})
    return Counter()


def count_frames(registry: Registry, frames: Counter[Topology]) -> None:
    if not frames:
        return
    try:
        with registry.workspace.lock(f"{registry.name}.usage", "another command that is counting topologies"):
            counts = (frames_answered(registry) + frames).most_common(_MOST_TOPOLOGIES)
            stored = {"format_version": FORMAT_VERSION, "frames": {each.spelled: count for each, count in counts}}
            write_text(_path(registry), json.dumps(stored))
    except (OSError, InputError) as error:
        log.info("These topologies are not counted for `dense models`: %s", error)


def _path(registry: Registry) -> Path:
    return registry.workspace.home / "usage" / f"{registry.name}.json"
