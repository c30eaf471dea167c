"""Which trials are stopped early. `make bench ONLY=pruning` checks this against trials that run to their end."""

import optuna

# Trials differ in their epochs, and a cosine schedule gains most near its end. So they are compared at equal shares of
# their own schedules, in this many steps.
STEPS = 10


def pruner() -> optuna.pruners.BasePruner:
    """The better half go on at four tenths, and again at eight.

    Optuna's median rule compares only with trials that finished, so after a good first one it stops nearly all.
    """
    return optuna.pruners.SuccessiveHalvingPruner(min_resource=4, reduction_factor=2)


def step_reached(epoch: int, epochs: int) -> int:
    return STEPS * epoch // epochs
