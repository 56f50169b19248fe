"""The measurements. Each is collective on `MPI.COMM_WORLD`, and takes and returns plain data."""
