"""`dense serve`: the live estimator and its web interface."""
