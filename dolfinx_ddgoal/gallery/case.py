"""A model problem, as a dolfinx user would write it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_ddgoal.gallery.regions import cell_tags
from dolfinx_ddgoal.goals.protocol import Goal


class Reference(NamedTuple):
    """The exact `value` of a goal, as far as it is known. The `uncertainty` is an estimate."""

    value: float
    uncertainty: float


@dataclass(frozen=True)
class Case:
    """The problem a(u, v) = L(v) with its supports and its quantities of interest.

    Attributes:
        msh: the mesh.
        V: the Lagrange space of the forms.
        a: the bilinear form.
        L: the load.
        bcs: the Dirichlet conditions.
        goals: by name; forms linear in the test function, but for a stress intensity.
        references: the values of those goals for which one is known.
    """

    msh: mesh.Mesh
    V: fem.FunctionSpace
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    goals: dict[str, ufl.Form | Goal]
    references: dict[str, Reference]

    def tags(self, function: Callable[[np.ndarray], np.ndarray]) -> mesh.MeshTags:
        """Tag every cell, ghosts included, with a function of the midpoints, `(gdim, cells)`.

        Example:
            case = ddg.gallery.gamma()
            halves = case.tags(lambda x: x[1] > 2)
        """
        return cell_tags(self.msh, function)
