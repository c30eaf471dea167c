"""The estimators that the paper compares itself with."""
