"""Weighted means around a point, which the mesh need not know."""
