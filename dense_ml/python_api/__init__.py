"""The engine for Python callers: tables go in, and tables come out. `dense_ml.Estimator` is the way in."""
