"""Naming a thing by the facts that determine it."""

import hashlib
import json


def digest_of(facts: object, length: int = 16) -> str:
    """Stored studies, caches and tags are found by these, so the same facts must always give the same digest."""
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:length]
