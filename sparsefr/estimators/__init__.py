"""From a request to a result. Each estimator is a package, with its own statistics."""
