"""Naming a thing by the facts that determine it."""

import hashlib
import json

import numpy as np

from dense_ml.arrays import Array


def digest_of(facts: object, length: int = 16) -> str:
    """Stored studies, caches and tags are found by these, so the same facts must always give the same digest."""
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:length]


def digest_of_arrays(*arrays: Array) -> str:
    """In single precision, which hides the last bits, where maths libraries differ."""
    digest = hashlib.sha256()
    for values in arrays:
        digest.update(np.ascontiguousarray(values, dtype=np.float32).tobytes())
    return digest.hexdigest()
