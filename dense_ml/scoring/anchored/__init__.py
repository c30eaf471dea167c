"""Trials of the anchored estimate: the engine is given a snapshot, and is judged some minutes later."""
