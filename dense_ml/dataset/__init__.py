"""Solved power flows, split for training and stored as Parquet."""
