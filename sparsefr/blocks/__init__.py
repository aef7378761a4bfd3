"""The handle that holds a block of tangents, and its algebra on the host."""
