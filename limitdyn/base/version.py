"""The one place for the version. The build reads it here too."""

__version__ = "0.4.0"
