"""Reads UFL forms, conditions and a mesh into validated cell-wise data.

This is the only package that knows how users spell things. What it cannot read exactly, it
caveats or refuses.
"""

from dolfinx_ddgoal.reader.model import Model, read_model

__all__ = ["Model", "read_model"]
