"""The live estimator's routes and its page."""
