"""Reads UFL forms, conditions and a mesh into validated cell-wise data.

This is the only package that knows how users spell things. What it cannot read exactly, it
caveats or refuses.
"""

from dolfinx_ddgoal.model.reader import Model, read_model
from dolfinx_ddgoal.model.virtual import measure_of, virtual_work

__all__ = ["Model", "measure_of", "read_model", "virtual_work"]
