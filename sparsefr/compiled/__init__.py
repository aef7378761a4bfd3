"""What compiled kernels are made with: Numba with a safe cache, and vector arithmetic."""
