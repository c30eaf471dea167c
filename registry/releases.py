"""Which versions of a model were released, and which were withdrawn.

The `production` alias is the truth. A tag on the registered model lists the releases that a rollback can return to.
Someone may move the alias by hand, or a command may be killed halfway, so that list is always read against the alias.
"""

import json
import re
from collections.abc import Iterable

from registry.version_record import record_move, set_headline
from registry.versions import PRODUCTION, RegisteredModel, Registry, Version

WITHDRAWN_TAG = "withdrawn"

_RELEASES_TAG = "releases"
_RELEASES_KEPT = 500
_BY_HAND = "the alias was moved outside DeNSE"


def withdrawn_versions(model: RegisteredModel, versions: Iterable[Version]) -> set[int]:
    """Return the numbers of the versions that were taken out of production, by a rollback or by hand.

    A version that is in production again is not among them, whatever its tags say.
    """
    tagged = {version.number for version in versions if version.model == model.name and WITHDRAWN_TAG in version.tags}
    return (tagged | _undone_by_hand(model)) - {model.aliases.get(PRODUCTION)}


def is_withdrawn(registry: Registry, version: Version) -> bool:
    return version.number in withdrawn_versions(registry.model(version.topology), [version])


def reconcile_releases(registry: Registry, model: RegisteredModel) -> list[int]:
    """Return the releases, oldest first, after recording any move of the production alias that was made by hand.

    A move back to an earlier release counts as a rollback to it. The caller holds `Registry.exclusive`.
    """
    releases = _listed_releases(model)
    current = model.aliases.get(PRODUCTION)
    if current is None or releases[-1:] == [current]:
        return releases
    undone = _undone_by_hand(model)
    for version in registry.versions(model.topology):
        if version.number in undone:
            registry.tag(version, {WITHDRAWN_TAG: "rolled back by hand"})
            record_move(registry, version, f"rolled back to v{current}", _BY_HAND)
            set_headline(registry, version, "withdrawn from production", "The alias was moved back by hand.")
    releases = _up_to(releases, current) if current in releases else [*releases, current]
    save_releases(registry, model, releases)
    found = registry.version(model.topology, current)
    if WITHDRAWN_TAG in found.tags:
        clear_withdrawal(registry, found)
        set_headline(registry, found, "released again", "The alias was moved to it by hand, without the gate.")
    record_move(registry, found, "found in production", _BY_HAND)
    return releases


def save_releases(registry: Registry, model: RegisteredModel, releases: list[int]) -> None:
    registry.client.set_registered_model_tag(model.name, _RELEASES_TAG, json.dumps(releases[-_RELEASES_KEPT:]))


def clear_withdrawal(registry: Registry, version: Version) -> None:
    if WITHDRAWN_TAG in version.tags:
        registry.client.delete_model_version_tag(version.model, str(version.number), WITHDRAWN_TAG)


def _listed_releases(model: RegisteredModel) -> list[int]:
    return [int(number) for number in re.findall(r"\d{1,9}", model.tags.get(_RELEASES_TAG) or "")]


def _undone_by_hand(model: RegisteredModel) -> set[int]:
    """Return the listed releases that came after the one which is in production now."""
    releases = _listed_releases(model)
    current = model.aliases.get(PRODUCTION)
    if current is None or current not in releases:
        return set()
    return set(releases[len(_up_to(releases, current)) :])


def _up_to(releases: list[int], number: int) -> list[int]:
    """Return the releases up to and including the last one of this version."""
    return releases[: len(releases) - releases[::-1].index(number)]
