"""A result as numbers, text, plots and files."""
