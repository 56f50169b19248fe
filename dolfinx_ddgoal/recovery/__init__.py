"""From a stress in finite element equilibrium to one in exact equilibrium."""
