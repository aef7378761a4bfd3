"""The run folder, and the files that users hand in."""
