"""What every stage shares: polynomials on simplices, cell-wise data, exchanges between ranks."""
