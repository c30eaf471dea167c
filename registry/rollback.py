"""Returning production to the release before."""

from dataclasses import dataclass

from dense_ml.errors import CheckError
from dense_ml.grid.topology import Topology
from registry.promotion import WITHDRAWN_TAG, check_reason
from registry.releases import last_move, record, releases_of, save_releases
from registry.versions import PRODUCTION, STAGING, Registry, Version


@dataclass(frozen=True)
class Rollback:
    left: Version
    returned: Version

    def __str__(self) -> str:
        whose = f" ({move})" if (move := last_move(self.left)) else ""
        return f"{self.returned} is back in production, in place of v{self.left.number}{whose}."


def rollback(registry: Registry, topology: Topology, reason: str | None = None, number: int | None = None) -> Rollback:
    """It withdraws version `number` only, or by default the one that is in production before it waits for its turn."""
    check_reason(reason)
    meant = number or registry.holder(topology, PRODUCTION).number
    with registry.exclusive(topology) as confirm:
        current, model = registry.holder(topology, PRODUCTION), registry.model(topology)
        if current.number != meant:
            again = registry.command(f"rollback --from {current.number}", topology)
            raise CheckError(
                f"v{meant} is not in production: {current} is ({last_move(current) or 'moved outside DeNSE'}), so "
                f"nothing was changed. To withdraw that: {again}"
            )
        existing = {version.number: version for version in registry.versions(topology)}
        releases = [number for number in releases_of(registry, model) if number in existing]
        while releases and releases[-1] == current.number:
            releases.pop()
        if not releases:
            raise CheckError(f"{current} is the first release, so there is none to return to. Promote another version.")
        current, previous = registry.version(topology, meant), existing[releases[-1]]
        registry.load(previous)  # a damaged model must not become production
        confirm()
        registry.client.set_registered_model_alias(model.name, PRODUCTION, str(previous.number))
        save_releases(registry, model, releases)
        registry.tag(current, {WITHDRAWN_TAG: "rolled back"})
        if model.aliases.get(STAGING) in (current.number, previous.number):
            # Otherwise the next routine promotion would release it again.
            registry.client.delete_registered_model_alias(model.name, STAGING)
        figures = "Test errors: " + "; ".join(
            f"v{v.number} {v.figure('vm_mape_pct') or '?'} %, {v.figure('va_mae_rad') or '?'} rad"
            for v in (current, previous)
        )
        why = reason or "no reason given"
        record(registry, topology, current.number, f"rolled back to v{previous.number}", why, figures)
        record(registry, topology, previous.number, f"back in production after v{current.number}", why, figures)
    return Rollback(current, previous)
