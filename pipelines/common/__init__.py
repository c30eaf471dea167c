"""What the jobs share: the config, the project at work, workers, output and signals."""
