"""The experiments, and what a reader must know to compare each with the paper."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from pipelines.reproduce import (
    accuracy,
    anchoring,
    drift,
    field,
    operated,
    robustness,
    snapshot_age,
    telemetry,
    three_bus,
)
from pipelines.reproduce.lab import Lab
from pipelines.reproduce.results import Results


@dataclass(frozen=True)
class Experiment:
    title: str
    run: Callable[[Lab], Results]
    note: str
    parts: tuple[str, ...] = ()  # further experiments that its name runs too
    uses_least_squares: bool = False  # whether it needs power-grid-model, which is optional


PREAMBLE = """\
`dense reproduce` writes this page. Each experiment is an MLflow run, and names the command that made it.

All data here is modelled, from [the benchmark's demand](method.md#the-benchmarks-demand). The experiments that cite a
table or a figure are the paper's, and take the case as exact, as it does. The paper's bus-level loads
are not available, and errors depend on how much loads vary. So its printed figures are context, not a contest; the
columns to compare are the measured ones, which share their frames.

| Column | What it is |
| --- | --- |
| paper, printed | The paper's own figure, where it gives a number |
| paper's method | Its network of Table III. On clean frames its bad-data method is off |
| default | The linear estimator plus a residual network, with the conditional test on |
| linear, constant | [The baselines](method.md#models) |

Both methods train on 7,500 power flows and are tested on held-out weeks. ± is the standard deviation over three seeds,
each with its own dataset; Texas, and a command with `--seeds 1`, have one seed.

The paper's network differs from the paper's description in four ways. Its rate is 0.001 and its outputs are
standardised, where Table III has 0.0207 and does not mention scaling. Its inputs are rectangular and in each frame's
own reference, since real angles turn and wrap. It gets fresh noise in every epoch. And it is tested on noisy inputs.
"""

# These are sweeps, which a plot shows better than a table does. Their figures are in a file beside it.
SHOWN_AS_PLOTS = (
    *("field-age", "field-trip", "hops", "noise-amplitude", "transfer", "bad-share", "bad-severity"),
    *("database-size", "texas-hops"),
)

EXPERIMENTS = {
    "operated": Experiment(
        "A grid as it is operated",
        operated.operated,
        "The `ieee118-operated` preset: 11 PMUs, and [a modelled year](operated.md#the-modelled-year) in which plants "
        "start and stop and some lines are always out. Models get its loads, generation and switching log, and no "
        "measurement. Each seed has four [modelled worlds](uncertainty.md#the-modelled-world) that differ from the "
        "case, and ± is the standard deviation over those, on every 53rd held-out hour. The second row is a model in "
        "which every unit always runs, used in every topology, so its frames are `stale`.",
        parts=("operated-age", "drift"),
    ),
    "operated-age": Experiment(
        "The same grid, from its last snapshot",
        snapshot_age.snapshot_age,
        "A snapshot is taken at every 107th held-out hour, and the log's switching goes on after it. It is held, "
        "turned to each frame's angles at the PMUs; or it is [followed](anchoring.md), with the "
        "drift that the history shows; or it gives power-grid-model's "
        "weighted least squares each bus's voltage and injection, beside the PMUs' phasors. That peer is run with 15 "
        "pairs of weights for the snapshot, and each of its figures is the best of those. Loads and plants glide "
        "from one hour's to the next, so over a few minutes they move less than real ones, which flatters all three.",
        uses_least_squares=True,
    ),
    "drift": Experiment(
        "What learning the drift gains",
        drift.learned_drift,
        "The same worlds with no line out, so that the regression has one topology to learn. A snapshot is taken at "
        "every 23rd held-out hour. [The drift](drift.md) is assumed, or learned from the history alone. The ridge "
        "regression goes from the change in the readings to the change in the state. It has more to go by: for each "
        "age, that world's own frames and snapshots from every seventh training hour. Angles agree at the PMUs' buses.",
    ),
    "telemetry": Experiment(
        "With SCADA between the snapshots",
        telemetry.with_telemetry,
        "The `ieee118-operated` worlds with no line out, from a snapshot at every 211th held-out hour. A modelled "
        "SCADA meters 65 % of the voltages, injections and flows, with fixed errors, noise, delays of up to 3 s, and "
        "1 % of its points reversed or stuck. Nothing reports the events. While no snapshot comes, a scan is given "
        "every ten minutes. "
        "The peer is power-grid-model's weighted least squares on the last scan and the last frame, with the snapshot "
        "as pseudo-measurements. It is told the topology, each point's true error and which points are faulty, which "
        "[we](telemetry.md) are not. It is run with 12 sets of weights, and each of its figures is the best of those.",
        uses_least_squares=True,
    ),
    "field": Experiment(
        "A grid that differs from its case",
        field.field,
        "The 118-bus grid with 11 PMUs, in four [modelled worlds](uncertainty.md#the-modelled-world) a seed. Each has "
        "its own lasting set-points, taps, impedances and instrument errors, of other sizes than the defaults that the "
        "`ieee118-field` model is trained with. ± is the standard deviation over worlds, on every second held-out "
        "hour. Eleven PMUs cannot see 54 set-points, so magnitudes gain little on the constant, and the bands say so. "
        "The last two rows are [calibrated](calibration.md) on a frame, or a frame and a snapshot, from every fourth "
        "training hour.",
        parts=("field-age", "field-trip"),
    ),
    "field-age": Experiment(
        "Anchored on a snapshot, in quiet hours",
        partial(anchoring.by_age, trip=False),
        "The same worlds and the uncalibrated model, [anchored](anchoring.md) on a snapshot at every eleventh held-out "
        "hour. The held snapshot is turned to each frame's angles at the PMUs. Loads glide from one hour's to the "
        "next, so over a few minutes they move less than real ones, which flatters the held snapshot and the anchor.",
    ),
    "field-trip": Experiment(
        "Anchored on a snapshot, through a trip",
        partial(anchoring.by_age, trip=True),
        "As above, but half of the largest plant is lost just after each snapshot, and the others take up its output. "
        "That plant is far from the PMUs, which see only part of the change. Frames are minutes apart, so it is "
        "not named.",
    ),
    "noise-models": Experiment(
        "Noise models (Table IV)",
        accuracy.noise_models,
        "The 118-bus grid with 11 PMUs. Each model is trained and tested under the same noise. Our magnitude errors "
        "are below the printed ones even for the paper's network, presumably because our loads move voltages less.",
    ),
    "hops": Experiment(
        "Error by hops (Figure 3)",
        accuracy.hops,
        "Gaussian noise. The one bus at seven hops has a generator that holds its voltage, so its magnitude is known.",
    ),
    "sampling": Experiment(
        "The paper's own protocol",
        accuracy.sampling,
        "The first row is the `ieee118-paper` preset's data: each bus sampled on its own. Independent loads cancel, "
        "so the grid is never light or heavy as a whole. The second row shows those models on held-out hours, which "
        "is why the default sampler keeps the correlation between buses.",
    ),
    "estimators": Experiment(
        "Other estimators (Table V)",
        accuracy.other_estimators,
        "The PMU-only estimator has the smallest placement that observes every bus, found by integer programming, and "
        "weighs each phasor by its noise. It is far better than printed; the paper does not give its weights. The "
        "SCADA estimator is pandapower's weighted least squares on sending-end active flows and voltage magnitudes, "
        "on 40 frames a seed. The paper's 10 % noise is taken as relative, on both; its errors are over the frames on "
        "which it converges, which are very few. The last row has a voltage noise nearer to that of real transducers.",
    ),
    "noise-amplitude": Experiment(
        "Noise amplitude (Table VI)",
        accuracy.noise_amplitude,
        "The amplitude is the relative noise in magnitude, and the noise in angle is 0.88 of it in radians. Each "
        "model is trained at the amplitude at which it is tested. The paper does not define its amplitude or its "
        "RMSE's units.",
    ),
    "transfer": Experiment(
        "Transfer learning (Figures 4 and 5)",
        accuracy.transfer,
        "Stale is the base model, given zero from an open branch's PMU channel. Fine-tuning uses 2,000 power flows: "
        "for up to 90 epochs with the paper's network, and 8 with the default. The linear baseline is fitted afresh.",
    ),
    "bad-share": Experiment(
        "Bad data by share (Figure 6)",
        robustness.bad_share,
        "Each value is bad with the given probability, and then reads its mean ± (3 + |N(0, 3)|) standard deviations. "
        "Here the paper's method is the Wald test with nearest-condition replacement, as in its figure. With its "
        "extreme-scenario filter on as well, bad values at several PMUs pass for an event and little is corrected. "
        "Errors are over 1,000 frames, those marked unreliable included. The linear baseline corrects nothing. At 50 "
        "% three quarters of the phasors hold a bad value; the default then breaks down, and on magnitudes is worse "
        "than the paper's method.",
    ),
    "bad-severity": Experiment(
        "Bad data by severity (Figure 7)",
        robustness.bad_severity,
        "As above, with 30 % of values bad, at their mean ± (3 + |N(0, severity)|) standard deviations.",
    ),
    "extreme": Experiment(
        "Extreme scenarios (Table VII)",
        robustness.extreme,
        "Buses 8 and 10 each take 150 to 300 MW more, and 30 % of the values from PMUs 68 and 81 are bad. The paper "
        "gives neither size. Its method tells events apart by Algorithm II, and the default by its wide prior. No "
        "network has been trained on such loads, so passing the event through does not by itself make the paper's "
        "accurate.",
    ),
    "database-size": Experiment(
        "Database size (Figure 8)",
        accuracy.database_size,
        "The validation and test splits stay the same. The paper's network levels off near 7,500, as the paper finds. "
        "The default still gains at 15,000, which is its preset's size.",
    ),
    "texas": Experiment(
        "Texas (Table VIII)",
        accuracy.texas,
        "2,000 buses and 120 PMUs, which measure 854 phasors. With so many the linear estimator leaves the residual "
        "network almost nothing to learn. The test split has 2,000 frames, and the paper's network Table IX's batch "
        "size.",
    ),
    "texas-hops": Experiment("Texas, error by hops (Figure 9)", accuracy.texas_hops, "Gaussian noise."),
    "three-bus": Experiment(
        "The three-bus example (Table XI)",
        three_bus.three_bus,
        "Equation A.2 on 10,000 flows, with the spreads of Table X read as standard deviations. A.2 is the linear "
        "estimator, and the default does not apply, since the sensors give no phasors. We do not get the printed "
        "figures: the voltage at bus 3 moves mostly with reactive loads, which current magnitudes barely show. Case 4 "
        "cannot be worse than case 2 for a true conditional mean, and here it is not.",
    ),
}
