"""The gradient of turbulence: an adjoint finds a few lines, and differences measure them."""
