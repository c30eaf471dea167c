"""The drift model: how a grid moves in a given time, as its history and its past states show."""
