"""Arithmetic on the scalars in an integrand: polynomials exactly, other formulas by enclosure."""
