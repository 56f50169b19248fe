"""Evaluates UFL integrands on batches of simplices."""
