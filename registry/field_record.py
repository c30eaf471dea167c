"""A version's latest figures on measurements, as tags, which the registry's pages show."""

import math

from dense_ml.field.archive import Archive
from dense_ml.files.digests import digest_of_arrays
from dense_ml.scoring.trials import Score, Trial
from registry.reporting import score_figures
from registry.versions import FIELD_TAG


def field_tags(score: Score, trial: Trial, archive: Archive, *, is_held_out: bool) -> dict[str, str]:
    """Return the figures, and what they were measured on: the whole archive, or only the time that `is_held_out`."""
    figures = {name: f"{value:.4g}" if math.isfinite(value) else "" for name, value in score_figures(score).items()}
    about = {
        "against": trial.against,
        "data": f"{archive.name}{' (held-out time)' * is_held_out}, to {last_time(archive)}",
        "frames": digest_of_arrays(trial.polar, trial.truth)[:8],
    }
    return {FIELD_TAG + name: value for name, value in (figures | about).items()}


def last_time(archive: Archive) -> str:
    last = archive.frames[-1:].timestamps()[0]
    return f"{last:g} s" if archive.frames.from_zero else f"{last:%Y-%m-%d %H:%M} UTC"
