"""Everything that can change the engine's belief, one kind to a file. `change.py` has what they share."""
