"""Trials of the naming of events, on simulated ones."""
