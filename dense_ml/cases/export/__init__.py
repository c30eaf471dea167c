"""Writing the user's own case back with a state in it, for MATPOWER, pandapower or PSS/E."""
