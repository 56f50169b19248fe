"""Polynomials on simplices, and a problem as arrays with one row for each cell."""
