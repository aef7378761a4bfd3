"""What is computed along an orbit. Each estimator is a module or a package of its own."""
