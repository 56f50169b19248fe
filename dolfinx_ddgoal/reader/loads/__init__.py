"""Reads loads and goals as forces, prestresses and tractions."""
