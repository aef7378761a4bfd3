"""The versions of the package and of what it stores."""

__version__ = "0.2.0"
FORMAT_VERSION = 3
