"""One module per user job, the presets, and a thin command line."""
