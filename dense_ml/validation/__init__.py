"""Great Expectations on whole files and windows, for faults that no single frame shows."""
