"""From phasors to states: the linear estimator and the PyTorch networks."""
