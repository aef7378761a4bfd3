"""The built-in systems. They use the public contract alone, and are found by entry point."""
