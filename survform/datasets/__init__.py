"""Small public data sets."""

from survform.datasets._catalogue import describe, load, names

__all__ = ["describe", "load", "names"]
