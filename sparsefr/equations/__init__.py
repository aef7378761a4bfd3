"""From a rule for one grid point to compiled, distributed operators. Start at `systems.py`."""
