"""Judging estimators as they are served: on measurements, and on simulated frames."""
