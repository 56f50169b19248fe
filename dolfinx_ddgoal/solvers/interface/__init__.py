"""The iterations on the interface, and their coarse problems."""
