"""The release of neurofm."""

__version__ = "0.1.0"
