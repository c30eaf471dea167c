"""The frame path on 2,000 buses. The first run generates and trains, which takes some minutes."""

from benchmarks.frame_path import compare
from benchmarks.sizes import TEXAS


def run() -> bool:
    return compare(TEXAS, bad_share=0.01, frames=500, target=10, period_ms=1000 / 60)
