"""Notes on a thermal load whose stress or whose error a goal leaves out. Everything is collective.

They rest on values at the centres of some cells, and no interval depends on them.
"""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_ddgoal.enclosure.patches import Patches
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.goals.gauges.balls import Gauge
from dolfinx_ddgoal.goals.invariants import deviator_of
from dolfinx_ddgoal.goals.peak.stress_map import unknowns_in
from dolfinx_ddgoal.goals.protocol import Goal, Stress
from dolfinx_ddgoal.kernels.arrays import Bools, Floats
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import Model, messages
from dolfinx_ddgoal.reader.loads.functionals import views_of
from dolfinx_ddgoal.reader.mesh import measures
from dolfinx_ddgoal.reader.ufl import forms, revolved
from dolfinx_ddgoal.reader.ufl.derived import is_derived
from dolfinx_ddgoal.reader.ufl.interpreter import Unknown

_SUBJECT = "the stress of the goal"
# Each rank looks at so many of its hottest cells, and as many others.
_SAMPLES = 64
# Two thermal stresses count as equal within this share.
_ALIKE = 0.01
_LEFT_OUT = (
    "The load has a thermal or other initial stress, which the goal's stress leaves out. So the "
    "interval is not for the stress in the part. Subtract that term, as in `sigma(uh) - thermal`, "
    "and pass the Function `uh` as `u=`."
)
_OTHER_CASE = (
    "The thermal part of the goal's stress counts once in every case, and is not that of this "
    "case's load. So the interval is not for the stress in the part. Solve this case apart, with "
    "its own thermal part."
)
_UNLIKE = (
    "The thermal or other initial part of the goal's stress is not that of the load, so the "
    "interval may not be for the stress in the part. Use the same term in both."
)
_PLANE_STRAIN = " In plane strain σ_zz has it too: it is ν (σ_xx + σ_yy) − E α ΔT."


class ThermalNotes:
    """Those of one model.

    A thermal load is one with a prestress: a factor of the test function's gradient.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._loads, self._known = model, {}, dict[int, list[tuple[str, ...]]]()
        self._functions: dict[int, list[fem.Function]] = {}
        loading = model.problem.loading
        for load, L in enumerate(() if model.cells.physics.is_scalar else loading.forms):
            every = forms.lowered(L, loading.subjects[load])
            found = [(own, _beside_gradient(own[1])) for own in every]
            if found := [(own, beside) for own, beside in found if beside is not None]:
                self._loads[load] = [own for own, _ in found]
                self._functions[load] = self._data({f for _, beside in found for f in beside or ()})

    def of(self, goal: Goal, case: int) -> tuple[str, ...]:
        """For a prepared goal in one load case."""
        if not self._loads:
            return ()
        factors = self._model.problem.loading.factors
        if id(goal) not in self._known:
            stress = goal.stress_read
            self._known[id(goal)] = self._on_stress(stress) if stress else [()] * len(factors)
        notes = self._known[id(goal)][case]
        data = [f for load, own in self._functions.items() if factors[case, load] for f in own]
        if names := self._model.comm.bcast(list(dict.fromkeys(repr(f.name) for f in data))):
            notes += (
                f"The thermal stress in the load takes the values of {messages.listing(names)} as "
                "exact. If that is a computed temperature, its own error is not covered, and may "
                "be far larger than the interval. To cover it, pass the heat problem as "
                "`given={T: (a, L, bcs)}`.",
            )
        return notes

    def _data(self, functions: set[Any]) -> list[fem.Function]:
        """Those that are neither moduli nor solutions."""
        model = self._model
        found = sorted(functions, key=lambda f: f.count())
        others = [*model.problem.a.coefficients(), *views_of(model.solution, found, model.comm)]
        skipped = {f.count() for f in others} | set(model.simplices.fields)
        return [f for f in found if f.count() not in skipped and not is_derived(f)]

    def _on_stress(self, stress: Stress) -> list[tuple[str, ...]]:
        """For each case. A stress must vanish at the strain with which a cell expands freely."""
        model, physics = self._model, self._model.cells.material_physics
        comm, cells, loading = model.comm, model.cells, model.problem.loading
        entries = [ufl.as_ufl(own) for own in stress.entries]
        if any(ufl.algorithms.extract_type(own, ufl.FacetNormal) for own in entries):
            return [()] * len(loading.factors)
        among, shape = self._region(stress.region), (len(model.simplices), physics.num_strains)
        prestress = np.zeros((len(loading.forms), *shape))
        for load, integrals in self._loads.items():
            prestress[load] = self._at_centres(integrals, {}, among, weight=1)[0]
        rows = np.flatnonzero(among)
        hottest = np.argsort(-np.abs(prestress[:, rows]).max(axis=(0, 2)))[:_SAMPLES]
        rows = np.union1d(rows[hottest], rows[:: 1 + len(rows) // _SAMPLES])
        among = np.isin(np.arange(len(among)), rows)

        unknowns, dx = unknowns_in(comm, model.space, entries, model.solution), self._dx
        read = [
            self._at_centres([] if own == 0 else forms.lowered(own * dx, _SUBJECT), unknowns, among)
            for own in entries
        ]
        slope, initial = (np.stack(own, axis=1)[rows] for own in zip(*read, strict=True))
        child = np.zeros(len(among), dtype=np.int64)
        child[cells.root] = np.arange(len(cells))
        # From the law's stress to the entries, and from each load to what it should subtract.
        of_stress = slope @ np.linalg.inv(cells.hooke[child[rows]])
        thermal = np.einsum("cek,lck->lce", of_stress, prestress[:, rows])
        is_judged, is_plane = np.ones(len(rows), dtype=bool), cells.dim == 2 and not cells.axis
        if len(entries) > 1:
            is_judged = _is_a_stress(of_stress, is_plane)
        is_plane_strain = is_plane and len(entries) > 1 and slope[:, 2].any()
        is_plane_strain = comm.allreduce(bool(is_plane_strain), MPI.LOR)

        def largest(values: Floats) -> float:
            return float(total(comm, np.nan_to_num(np.abs(values)).max(initial=0.0), MPI.MAX))

        # A shear stress has no thermal part, but for round-off.
        gross = np.abs(of_stress).max(axis=(1, 2)) * np.abs(prestress[:, rows]).max(axis=(0, 2))
        floor, found = 1e-9 * largest(gross), list[tuple[str, ...]]()
        for factors in loading.factors:
            wanted = -np.tensordot(factors, thermal, 1)
            gap = initial - wanted
            if is_plane:
                _allow_for_zz(gap, initial, wanted, slope)
            if stress.is_deviator:
                gap = np.transpose(deviator_of([*gap.T]))
            allowed = _ALIKE * max(largest(wanted), largest(initial)) + floor
            if largest(gap[is_judged]) <= allowed or not floor:
                found.append(())
            elif not largest(initial):
                found.append((_LEFT_OUT,))
            elif (len(self._loads) > 1 and loading.cases) or any(factors[[*self._loads]] != 1):
                found.append((_OTHER_CASE,))
            else:
                found.append((_UNLIKE + _PLANE_STRAIN * is_plane_strain,))
        return found

    @property
    def _dx(self) -> ufl.Measure:
        return ufl.dx(domain=self._model.space.mesh)

    def _region(self, region: ufl.Measure | Gauge | None) -> Bools:
        """The simplices as read that a goal reads."""
        model, cells = self._model, self._model.cells
        if not isinstance(region, Gauge):
            measure = self._dx if region is None else region
            return measures.weights(model.simplices, measure, _SUBJECT) > 0
        assert cells.root is not None
        centre = np.array(region.point[: cells.dim]) - model.shift[: cells.dim]
        rows = region.nearby(cells, centre, region.radius / 2).rows
        return np.isin(np.arange(len(model.simplices)), cells.root[rows])

    def _at_centres(
        self,
        integrals: list[tuple[Any, Any]],
        unknowns: Mapping[int, Unknown],
        among: Bools,
        weight: int = 0,
    ) -> tuple[Floats, Floats]:
        """On each simplex, the factors of the strain, and the term without the unknown.

        Args:
            weight: the power of r that they have in a body of revolution.
        """
        simplices, basis = self._model.simplices, self._model.cells.material_physics.strain_basis
        dim, centre = simplices.dim, polynomials.nodes(simplices.dim, 0)
        slope, constant = np.zeros((len(among), 3, 3)), np.zeros(len(among))
        parts = revolved.read_strains(simplices, integrals, _SUBJECT, unknowns, among, weight)
        with together(simplices.comm), np.errstate(all="ignore"):
            for part in parts:
                for symbols, factor in part.factors.items():
                    values: Floats = factor.values @ polynomials.lagrange(factor.degree, centre).T
                    if factor.doubts and factor.is_known:
                        patches = Patches(dim, np.arange(len(part.rows)))
                        values = patches.values(factor.formula, centre, {})
                    values = part.weights * np.nan_to_num(values[:, 0], posinf=0.0, neginf=0.0)
                    if not symbols:
                        constant[part.rows] += values
                    elif len(symbols[0].axes) == 1:
                        slope[part.rows, symbols[0].component, symbols[0].axes[0]] += values
        size = basis.shape[1]
        return np.tensordot(slope[:, :size, :size], basis, ((1, 2), (1, 2))), constant


def _is_a_stress(of_stress: Floats, is_plane: bool) -> Bools:
    """Whether six entries are the law's stress in some axes and units, and not a strain, say."""
    own = [0, 1, 3] if is_plane else slice(None)
    sizes = np.linalg.svd((of_stress * np.sqrt([[1]] * 3 + [[2]] * 3))[:, own], compute_uv=False)
    return sizes[:, -1] > (1 - _ALIKE) * sizes[:, 0]


def _allow_for_zz(gap: Floats, initial: Floats, wanted: Floats, slope: Floats) -> None:
    """A plane load does not show the thermal part of σ_zz, unless everything is isotropic."""
    close = _ALIKE * np.abs(slope).max(axis=(1, 2))
    if gap.shape[1] == 1:
        is_zz = np.hypot(slope[:, 0, 0] - slope[:, 0, 1], slope[:, 0, 2]) <= close
        gap[is_zz & initial.any(axis=1) & wanted.any(axis=1)] = 0.0
        return
    # In any axes, σ_xx has the factors λ + 2μ and λ, and σ_zz has λ twice.
    xx, yy, shear = slope[:, 0].T
    lame = (xx + yy) / 2 - np.hypot((xx - yy) / 2, shear / np.sqrt(2))
    is_isotropic = np.abs(slope[:, 2, :2] - lame[:, None]).max(axis=1) <= close
    is_isotropic &= np.hypot(wanted[:, 0] - wanted[:, 1], wanted[:, 3]) <= _ALIKE * np.abs(
        wanted[:, 0]
    )
    zz = np.where(is_isotropic, initial[:, 2] - wanted[:, 0], gap[:, :2].mean(axis=1))
    gap[:, 2] = np.where(slope[:, 2].any(axis=1), zz, 0.0)


def _beside_gradient(integrand: Any) -> set[Any] | None:
    """The Functions that multiply a gradient of the test function. `None` if there is none."""
    found: dict[Any, set[Any] | None] = {}
    sums = ufl.classes.Sum, ufl.classes.ListTensor
    for node in unique_post_traversal(integrand):
        operands = node.ufl_operands
        beside = [own for operand in operands if (own := found[operand]) is not None]
        if isinstance(node, ufl.classes.Grad) and isinstance(operands[0], ufl.Argument):
            beside = [set()]
        elif beside and not isinstance(node, sums):
            beside += [set(extract_coefficients(own)) for own in operands if found[own] is None]
        found[node] = set().union(*beside) if beside else None
    return found[integrand]
