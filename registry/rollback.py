"""Returning production to whatever answered before its last release."""

from dataclasses import dataclass

from dense_ml.errors import CheckError
from dense_ml.grid.topology import BASE, Topology
from registry.permissions import check_may_edit, check_may_manage
from registry.promotion import check_reason
from registry.released import Released
from registry.releases import WITHDRAWN_TAG, reconcile_releases, save_releases
from registry.version_record import last_move, plain, record_move, set_headline
from registry.versions import PRODUCTION, STAGING, Registry, Version


@dataclass(frozen=True)
class Rollback:
    left: Version
    returned: Version  # of another topology if `left` was an outage's first release
    is_stale: bool = False  # whether that other version is too old to derive an estimator from

    def __str__(self) -> str:
        move = last_move(self.left)
        replaced = f"in place of v{self.left.number}" + (f" ({move})" if move else "")
        if self.returned.model == self.left.model:
            return f"{self.returned} is back in production, {replaced}."
        if self.is_stale:
            return f"{self.returned} answers for {self.left.topology.name} again, with stale estimates, {replaced}."
        return f"The estimator derived from {self.returned} answers for {self.left.topology.name} again, {replaced}."


def rollback(registry: Registry, topology: Topology, reason: str | None = None, number: int | None = None) -> Rollback:
    """Withdraw the production version.

    Args:
        number: The version to withdraw. By default it is the one that is in production when this is called. If a
            teammate has released another by the time that it is this command's turn, nothing is changed.
    """
    check_reason(reason)
    meant = number or registry.holder(topology, PRODUCTION).number
    check_may_edit(registry, registry.model(topology))
    with registry.exclusive(topology) as confirm:
        _check_in_production(registry, topology, meant)
        model = registry.model(topology)
        earlier = _earlier_releases(registry, topology, reconcile_releases(registry, model), meant)
        current = registry.version(topology, meant)
        previous = registry.version(topology, earlier[-1]) if earlier else _stand_in(registry, current)
        # A damaged model must not take over.
        can_derive = registry.load(previous).ensemble is not None

        # Left in staging, the withdrawn version would be the next routine promotion's candidate.
        cleared = [STAGING] if model.aliases.get(STAGING) in (meant, *earlier[-1:]) else []
        if not earlier:
            cleared.append(PRODUCTION)
        if cleared:
            check_may_manage(registry, model)
        confirm()
        # The tag comes first, since it means nothing while the version is still in production.
        registry.tag(current, {WITHDRAWN_TAG: "rolled back"})
        if earlier:
            registry.client.set_registered_model_alias(model.name, PRODUCTION, str(previous.number))
        for alias in cleared:
            registry.client.delete_registered_model_alias(model.name, alias)
        save_releases(registry, model, earlier)
        _record(registry, current, previous, reason or "no reason given")
    return Rollback(current, previous, is_stale=not (earlier or can_derive))


def _check_in_production(registry: Registry, topology: Topology, number: int) -> None:
    current = registry.holder(topology, PRODUCTION)
    if current.number != number:
        again = registry.command(f"rollback --from {current.number}", topology)
        raise CheckError(
            f"v{number} is not in production: {current} is ({last_move(current) or 'moved outside DeNSE'}), so "
            f"nothing was changed. To withdraw that: {again}"
        )


def _earlier_releases(registry: Registry, topology: Topology, releases: list[int], current: int) -> list[int]:
    """Return the releases that production can go back to. A deleted or a withdrawn version is none of them."""
    sound = {version.number for version in registry.versions(topology) if WITHDRAWN_TAG not in version.tags}
    return [number for number in releases if number in sound and number != current]


def _stand_in(registry: Registry, current: Version) -> Version:
    stand_in = None if current.topology == BASE else Released(registry).stand_in(current.topology)
    if stand_in is None:
        raise CheckError(f"{current} is the first release, so there is none to return to. Promote another version.")
    return stand_in


def _record(registry: Registry, current: Version, previous: Version, reason: str) -> None:
    if previous.model == current.model:
        action = f"rolled back to v{previous.number}"
        record_move(registry, previous, f"back in production after v{current.number}", reason)
    else:
        action = f"rolled back to what {previous} derives"
    record_move(registry, current, action, reason)
    sentence = f"It was {action}: {plain(' '.join(reason.split()))}. It is released again only if it is named."
    set_headline(registry, current, "withdrawn from production", sentence)
