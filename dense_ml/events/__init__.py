"""Finding the changes that nobody reported, and ranking their causes."""
