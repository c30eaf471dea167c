"""Fitting a version's drift model, and choosing among its forms by running the engine on held-out time."""
