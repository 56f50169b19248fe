"""Reads the bilinear form as materials and springs."""
