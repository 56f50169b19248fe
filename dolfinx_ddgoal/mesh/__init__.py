"""The topology and the shapes of cells, and the ways to split them."""
