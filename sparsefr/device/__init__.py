"""The back end whose arrays stay on a JAX device. Only `choosing.py` imports without JAX."""
