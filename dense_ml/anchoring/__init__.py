"""Judging a snapshot, and following the grid from it by a Kalman update."""
