"""`dense reproduce`: the paper's experiments, each an MLflow run, and one report of them all."""
