"""What a version knows of its grid's events: where they happen, and how sure it may be of a cause."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from dense_ml.arrays import Array

# By branch for the first, and by node for the others.
Counted = Literal["switching", "stops", "starts", "load_steps"]


@dataclass(frozen=True, eq=False)
class EventModel:
    """With nothing learned it is what models before format 7 have.

    Attributes:
        counts: How often each thing happened at each place, in the log and in the history.
        temperature: Differences in cost are divided by this before they become odds, since no signature is exact.
        tolerance: An explanation that leaves this share of a step unexplained is as likely to be right as not.
    """

    counts: dict[str, Array] = field(default_factory=dict)
    temperature: float = 3.0
    tolerance: float = 0.2

    def rates(self, counted: Counted, places: Array) -> Array:
        """Return how often it happens at each of these places, beside their mean. None is ever ruled out."""
        # A busbar's new section is no place of the case, and has no count.
        counts = np.r_[self.counts.get(counted, []), 0].take(places, mode="clip")
        # Each place gets the mean count, and one more, as its prior.
        prior = 1 + counts.sum() / max(len(counts), 1)
        return (counts + prior) / (2 * prior - 1)
