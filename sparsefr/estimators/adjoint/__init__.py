"""The fast response algorithm, backwards in time. Start at `algorithm.py`."""
