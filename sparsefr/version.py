"""The versions of the package and of what it stores."""

__version__ = "0.3.0"
FORMAT_VERSION = 4
