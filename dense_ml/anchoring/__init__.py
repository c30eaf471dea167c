"""From the last snapshot to this frame, and what tripped on the way."""
