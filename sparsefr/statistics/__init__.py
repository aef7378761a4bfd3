"""From per-segment series to estimates, error bars and a verdict."""
