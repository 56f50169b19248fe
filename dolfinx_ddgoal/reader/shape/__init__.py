"""The true shape: its surfaces, the facets that lie on them, and cells that follow them."""
