"""What PMUs measure, their noise, and the files that hold their frames."""
