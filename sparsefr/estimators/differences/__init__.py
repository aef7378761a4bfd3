"""Differences of long averages. They need `step` and `observe` alone. Start at `estimator.py`."""
