"""Reads forms as materials, loads and stresses."""
