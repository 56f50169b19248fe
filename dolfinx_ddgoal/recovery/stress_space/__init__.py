"""The stresses on one cell, and those of least energy among them."""
