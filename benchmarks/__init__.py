"""Speeds, each as a ratio to a baseline in the same run. `python -m benchmarks [NAME ...]` runs them."""
