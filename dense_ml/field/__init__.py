"""Learning from measurements, and judging models on them."""
