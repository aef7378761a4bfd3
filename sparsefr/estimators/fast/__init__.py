"""What the tangent and the adjoint form of the fast response share, and their statistics."""
