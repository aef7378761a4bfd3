"""A run as a batch job: the entry point, progress, signals and checkpoints."""
