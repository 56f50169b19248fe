"""The thermal or initial stress of an axisymmetric load, whose hoop part acts as a force."""

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.mesh.lineage import restrict
from dolfinx_ddgoal.parallel.exchanges import Route
from dolfinx_ddgoal.reader import Model
from dolfinx_ddgoal.reader.ufl import forms, revolved

# It is only shown, so it is interpolated at this degree.
_DEGREE = 4


def ring_prestress(model: Model, cells: Cells, factors: Floats) -> Floats:
    """For the loads times their factors, `(cells, nodes, strains)`. Collective."""
    assert cells.root is not None and cells.within is not None
    simplices, loading = model.simplices, model.problem.loading
    basis = cells.material_physics.strain_basis
    found = np.zeros((len(simplices), polynomials.count(2, _DEGREE), len(basis)))
    for scale, form, subject in zip(factors, loading.forms, loading.subjects, strict=True):
        integrals = [
            own for own in forms.lowered(form, subject) if own[0].integral_type() == "cell"
        ]
        for part in revolved.read_strains(simplices, integrals, subject, {}, weight=1):
            for symbols, factor in part.factors.items():
                if symbols and symbols[0].axes:
                    values = scale * part.weights[:, None] * factor.at(_DEGREE)
                    found[part.rows] += (
                        values[..., None] * basis[:, symbols[0].component, symbols[0].axes[0]]
                    )
    route = Route(model.comm, cells.origin[:, 0])
    return restrict(route.backward(found[route.forward(cells.root)]), cells.within)
