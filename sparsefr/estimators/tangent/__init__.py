"""The fast response algorithm, forwards in time. Start at `algorithm.py`."""
