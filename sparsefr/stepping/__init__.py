"""Advancing a system over one segment, with its results checked."""
