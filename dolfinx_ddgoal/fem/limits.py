"""The largest degrees and sizes accepted, by dimension."""

# Lagrange degree of the displacement.
MAX_DEGREE = {2: 4, 3: 3}
# Degree of a force, prestress or traction. The stress that balances it comes from a dense reference
# operator, whose cost grows like the ninth power of the degree in 3D.
MAX_LOAD_DEGREE = {2: 12, 3: 6}
# Unknowns on one rank: beyond this the matrix overflows the 32-bit indices of PETSc.
MAX_DOFS_PER_RANK = {2: 30_000_000, 3: 10_000_000}
# The share by which the round-off estimate takes each cell's loads and material to be off: 8 ε.
# The reader records only the error beyond it, so an ordinary model has no truncation.
LAST_DIGITS = 2.0**-49
