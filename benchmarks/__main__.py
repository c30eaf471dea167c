import os
import sys
from importlib import import_module

from benchmarks.baseline import run_at
from benchmarks.sizes import IS_TINY
from dense_ml.errors import DenseError
from pipelines.cli import show_messages

DEFAULT = (
    *("generation", "texas_flows", "frame_path", "finetuning", "files", "calibration", "texas", "anchoring"),
    *("start", "long_log", "streaming"),
)
# These take many minutes each.
ON_REQUEST = (
    *("outages", "quiet_day", "telemetry", "soak", "save_cases", "grids", "solvers", "pruning", "placing", "flows"),
    *("deriving", "tuning", "topologies", "texas_outage", "texas_faults", "texas_streaming", "large_grid"),
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - {*DEFAULT, *ON_REQUEST}:
        sys.exit(f"No benchmark is called {', '.join(unknown)}. Choose from {', '.join(DEFAULT + ON_REQUEST)}.")
    show_messages()
    try:
        if commit := os.environ.get("BASELINE"):
            run_at(commit, sys.argv[1:])
        met = [import_module(f"benchmarks.{name}").run() for name in sys.argv[1:] or DEFAULT]
    except DenseError as error:
        sys.exit(f"Error: {error}")
    sys.exit(not (all(met) or IS_TINY))
