"""Optuna studies and search spaces."""
