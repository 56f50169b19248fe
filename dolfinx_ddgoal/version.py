"""The version of the package. A test keeps it equal to that in pyproject.toml."""

__version__ = "0.1.0"
