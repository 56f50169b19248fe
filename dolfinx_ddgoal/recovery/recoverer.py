"""The four recoveries behind one call."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.recovery.admissible import AdmissibleStress
from dolfinx_ddgoal.recovery.eet import equilibrate_elements
from dolfinx_ddgoal.recovery.flux_free import flux_free
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.rings import RevolvedStress
from dolfinx_ddgoal.recovery.sliding import SlidingTractions
from dolfinx_ddgoal.recovery.stars.passes import StarRecovery, vertex_imbalance
from dolfinx_ddgoal.recovery.stiff_springs import relaxed_springs
from dolfinx_ddgoal.recovery.stress_space.cell_problems import CellProblems
from dolfinx_ddgoal.recovery.ufl_stars import UflStars
from dolfinx_ddgoal.solvers.fields import Fields

# The error before the cells are balanced, over the error after: a typical value, used to steer.
_FORECAST = 0.5


class Recoverer:
    """Recovers admissible stresses on one mesh, at any iteration. Everything is collective.

    Stars straddle conforming interfaces. The paper's recoveries work subdomain by subdomain.
    """

    def __init__(
        self, subdomains: Subdomains, options: Options, checkpoint: Callable[[], None]
    ) -> None:
        self._options, self._space, self._checkpoint = options, subdomains.space, checkpoint
        cut = subdomains.nested | (options.recovery not in ("star", "ufl"))
        degree = subdomains.space.degree
        if subdomains.space.rings is not None and options.recovery == "star":
            degree = max(
                degree, 2
            )  # A linear traction that vanishes at the axis has little freedom.
        self.mesh = GluedMesh(subdomains, cut, degree)
        sides = self.mesh.integrals.sliding
        self._sliding = None if sides is None else SlidingTractions(self.mesh, sides)

    def __call__(
        self, fields: Fields, is_premature: Callable[[Floats], bool]
    ) -> AdmissibleStress | None:
        """σ̂. Its fields are these, with the forces that were chosen for the supports.

        Args:
            is_premature: shown a cheap forecast of each column's ‖σ̂ − σ_N‖, where there is one.
                If it says so, the costly part is skipped and nothing is returned.
        """
        mesh, prefix = self.mesh, self._options.petsc_options_prefix
        sources = mesh.unbalanced(fields)
        if self._options.recovery == "flux_free":
            with together(mesh.comm):
                return AdmissibleStress(mesh, fields, flux_free(mesh, sources, prefix))
        admissible = AdmissibleStress if fields.hoop is None else RevolvedStress.of
        if self._options.recovery == "eet":
            found = equilibrate_elements(self._problems, self._space, sources)
            return admissible(mesh, fields, found)
        shares = 0.0 if self._sliding is None else self._sliding.start(sources)
        imbalance = vertex_imbalance(mesh, sources) + shares
        fields = replace(fields, springs=relaxed_springs(mesh, fields, sources))
        energy, gradient = self._problems.energy(sources)
        forecast = total(mesh.comm, self._problems.discounted(energy).sum(axis=0))
        if is_premature(_FORECAST * np.sqrt(forecast)):
            return None
        if self._options.recovery == "ufl":
            strict = UflStars(self._problems, self._checkpoint, prefix)(sources, imbalance)
        else:
            strict = self._stars(sources, imbalance, energy, gradient)
        if self._sliding is not None:
            fields = replace(fields, sliding=self._sliding.forces(fields, strict.sources))
        return admissible(mesh, fields, strict)

    @cached_property
    def _problems(self) -> CellProblems:
        return CellProblems(self.mesh)

    @cached_property
    def _stars(self) -> StarRecovery:
        return StarRecovery(self._problems, self._checkpoint)
