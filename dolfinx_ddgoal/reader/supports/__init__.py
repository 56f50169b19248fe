"""Reads Dirichlet conditions as supports and pins, and finds what they leave free."""
