"""From estimated voltages to branch flows, with measured error bars, and the chance that a limit is exceeded."""
