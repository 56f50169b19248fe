"""A result as text, plots and files."""
