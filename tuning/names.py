"""What a trial varied, in a few words."""

from collections.abc import Mapping
from typing import Any

_MOST_NAMED = 3


def varied(params: Mapping[str, Any], before: Mapping[str, Any]) -> str:
    """Return the first settings that differ from those `before`, with their values, and a count of the others."""
    changed = [f"{name} {_short(value)}" for name, value in params.items() if value != before.get(name)]
    others = len(changed) - _MOST_NAMED
    return ", ".join(changed[:_MOST_NAMED]) + f" and {others} more" * (others > 0) or "your config"


def _short(value: object) -> str:
    return f"{value:.2g}" if isinstance(value, float) else str(value)
