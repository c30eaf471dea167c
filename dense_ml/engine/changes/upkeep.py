"""Changes in what the engine has to work with, and not in the grid."""

from dataclasses import dataclass, replace
from typing import ClassVar

from dense_ml.arrays import Array
from dense_ml.engine.belief import Belief
from dense_ml.engine.changes.change import Change, Changed, Context


@dataclass(frozen=True, eq=False)
class NoiseLearned(Change):
    """The frames have shown their noise to be other than it was taken to be, so the readings are weighed again."""

    noise: Array
    outlasts_rewind: ClassVar[bool] = True

    def apply(self, belief: Belief, context: Context) -> Changed:
        return Changed(replace(belief, noise=self.noise, tracker=None))


@dataclass(frozen=True, eq=False)
class ModelReplaced(Change):
    """A model has taken over that cannot use the anchor, such as one with other PMUs."""

    outlasts_rewind: ClassVar[bool] = True

    def apply(self, belief: Belief, context: Context) -> Changed:
        return Changed(replace(belief.with_anchor(None), noise=None))


@dataclass(frozen=True, eq=False)
class Resumed(Change):
    """The engine goes on from what an earlier run believed."""

    earlier: Belief
    rank: ClassVar[int] = -1

    def apply(self, belief: Belief, context: Context) -> Changed:
        return Changed(self.earlier)
