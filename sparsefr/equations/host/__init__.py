"""The back end that runs a rule's programs with Numba. Start at `workspace.py`."""
