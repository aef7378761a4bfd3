"""Tools for checking a system or an answer."""
