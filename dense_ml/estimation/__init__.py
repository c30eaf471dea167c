"""The self-contained estimator: fitting it, running it, scoring it and storing it."""
