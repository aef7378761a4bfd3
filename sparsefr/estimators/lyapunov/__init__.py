"""Lyapunov exponents, and the covariant vectors that go with them."""
