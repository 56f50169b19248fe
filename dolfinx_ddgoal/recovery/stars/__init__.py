"""The problems on patches of cells, which choose the tractions between them."""
