"""How wrong a model's flows are, measured on held-out scenarios whose true flows are known.

Neighbours' errors are correlated and short lines magnify what is left, so the voltages' bands cannot give these. The
true flows go through each scenario's own taps and impedances, so the case's errors in those are counted too.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save_file

from dense_ml.arrays import Array
from dense_ml.files.atomic import replacing
from dense_ml.files.digests import digest_of

FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False)
class FlowErrors:
    """The first three are standard deviations, each (3, branches) as `flows_of` gives them."""

    ordinary: Array
    event: Array
    spread: Array  # of the flows themselves, over events
    weights: Array  # by branch: the `Blending` that has these errors

    def save(self, path: Path) -> None:
        with replacing(path) as scratch:
            save_file({field.name: np.ascontiguousarray(getattr(self, field.name)) for field in fields(self)}, scratch)

    @classmethod
    def load(cls, path: Path) -> "FlowErrors | None":
        """None if the file is gone or damaged, since it is only a cache."""
        try:
            return cls(**load_file(path))
        except (OSError, TypeError, SafetensorError):
            return None


def cached_errors(folder: Path, fingerprint: str, scenarios: str, measure: Callable[[], FlowErrors]) -> FlowErrors:
    """Return those of a model before format 6. `scenarios` names what they are measured on, if it keeps none."""
    path = folder / f"flows-{digest_of([FORMAT_VERSION, fingerprint, *filter(None, [scenarios])])}.safetensors"
    if not (errors := FlowErrors.load(path)):
        (errors := measure()).save(path)
    return errors
