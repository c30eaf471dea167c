"""A folder or a zip of a state estimator's solved cases, read as a history and as snapshots."""
