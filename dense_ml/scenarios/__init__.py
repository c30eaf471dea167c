"""What could happen: demand, commitment, uncertainty and events."""
