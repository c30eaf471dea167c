"""Finding and replacing bad phasors, one frame at a time."""
