"""The hot spot: a surface gauge that a search on computed fields places."""
