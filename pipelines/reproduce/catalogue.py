"""The experiments, and what a reader must know to compare each with the paper."""

from collections.abc import Callable
from dataclasses import dataclass

from pipelines.reproduce import accuracy, robustness, three_bus
from pipelines.reproduce.lab import Lab
from pipelines.reproduce.results import Results


@dataclass(frozen=True)
class Experiment:
    title: str
    run: Callable[[Lab], Results]
    note: str


EXPERIMENTS = {
    "noise-models": Experiment("Noise models (Table IV)", accuracy.noise_models, "NOTE"),
    "hops": Experiment("Error by hops (Figure 3)", accuracy.hops, "NOTE"),
    "sampling": Experiment("The paper's own protocol", accuracy.sampling, "NOTE"),
    "estimators": Experiment("Other estimators (Table V)", accuracy.other_estimators, "NOTE"),
    "noise-amplitude": Experiment("Noise amplitude (Table VI)", accuracy.noise_amplitude, "NOTE"),
    "transfer": Experiment("Transfer learning (Figures 4 and 5)", accuracy.transfer, "NOTE"),
    "bad-share": Experiment("Bad data by share (Figure 6)", robustness.bad_share, "NOTE"),
    "bad-severity": Experiment("Bad data by severity (Figure 7)", robustness.bad_severity, "NOTE"),
    "extreme": Experiment("Extreme scenarios (Table VII)", robustness.extreme, "NOTE"),
    "database-size": Experiment("Database size (Figure 8)", accuracy.database_size, "NOTE"),
    "texas": Experiment("Texas (Table VIII)", accuracy.texas, "NOTE"),
    "texas-hops": Experiment("Texas, error by hops (Figure 9)", accuracy.texas_hops, "NOTE"),
    "three-bus": Experiment("The three-bus example (Table XI)", three_bus.three_bus, "NOTE"),
}
PREAMBLE = "x"
