"""Integrates the fields of all loads and goals once, and certifies any factored sum of the loads.

docs/theory/cases.md derives it. Products add with their factors, and bounds with their sizes.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.bounds import continuity
from dolfinx_ddgoal.bounds.certificate import Certificate, Improved
from dolfinx_ddgoal.bounds.checks import Defects, prestress_norms, tolerances
from dolfinx_ddgoal.bounds.improvement import Improvement
from dolfinx_ddgoal.bounds.products import cell_products, gap_rows
from dolfinx_ddgoal.bounds.records import ErrorSplit
from dolfinx_ddgoal.bounds.round_off import RoundOff
from dolfinx_ddgoal.bounds.sliding import closure, reaction_work
from dolfinx_ddgoal.bounds.truncation import TruncationEffect
from dolfinx_ddgoal.bounds.work import load_work
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.fem.columns import FORWARD, Cases
from dolfinx_ddgoal.kernels.arrays import EPS, Floats, pairwise_sum, ratio
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.recovery.admissible import AdmissibleStress, EquilibriumCheck
from dolfinx_ddgoal.recovery.displacement import correction
from dolfinx_ddgoal.solvers.fields import Fields


class _Gaps:
    """The norms of σ̂ − Hε(u) on each cell, and the loads' products, from rows as in `gap_rows`."""

    def __init__(self, products: Floats, loads: list[int]) -> None:
        self.norms, self.gram = np.sqrt(products[:, 0]), products[:, 1:, loads]


class Superposition:
    """The errors and the self-checks of one set of fields. Everything is collective."""

    def __init__(
        self, subdomains: Subdomains, fields: Fields, stress: AdmissibleStress, cases: Cases
    ) -> None:
        mesh, u_D = stress.mesh, fields.u_D
        self._stress, self.cases = stress, cases
        self._loads = loads = mesh.cells.columns.loads
        check = EquilibriumCheck(mesh, fields, stress.recovered.degree)
        improvement = None
        if mesh.cells.columns.goals and stress.recovered.is_strict:
            improvement = Improvement(stress, correction(mesh, fields))
        products, remainders = cell_products(stress, check, improvement)
        closed = closure(mesh.comm, mesh.integrals, u_D)
        self._delta = remainders.delta + closed.norms
        self._gaps = _Gaps(products[:, gap_rows(len(loads))], loads)
        self._cell_discretization = products[:, 1].copy()
        self._has_remainders = mesh.comm.allreduce(bool(self._delta.any()), MPI.LOR)

        # Each load on every field; each goal on every load's field, and on its own adjoint.
        of_loads = np.array([load_work(mesh.cells.loads[k], mesh.geometry, u_D) for k in loads])
        of_goals = np.zeros((len(loads) + 1, u_D.shape[1]))
        of_goals[:-1, loads] = of_loads[:, loads].T
        for k in mesh.cells.columns.goals:
            of_goals[:, k] = load_work(mesh.cells.loads[k], mesh.geometry, u_D[:, [*loads, k]])
        squares = np.sum((self._gaps.norms + self._delta) ** 2, axis=0)
        sums = [squares, pairwise_sum(products), of_loads, remainders.quadrature, of_goals]
        reduced = total(mesh.comm, np.vstack(sums))
        e, _, discretization, size = np.sqrt(reduced[:4])
        own_work, own_energy, on_adjoint = reduced[4], reduced[5], reduced[-1]
        cross, forward_work, mutual, of_load, self._quadrature, self._of_goal = np.split(
            reduced[6:-1], 6
        )
        # Where u_D leaves a gap at a sliding support, the reactions work like loads.
        reactions = reaction_work(mesh, fields)
        residual = of_load + reactions[loads] - mutual
        on_adjoint = on_adjoint + reactions.diagonal()
        self._I_HH1, self._cross = residual + reactions.T[loads], cross
        self._of_goal = self._of_goal + cases.by_load
        self._sources = np.array([fields.solver_error, discretization, fields.interface_error])
        self._size = size

        # The stresses must also do the loads' work on the adjoint displacements, which are test
        # functions. That sees small defects that add up, and spans the cut interfaces.
        reach = size + e + prestress_norms(mesh)
        self._missing = ratio(np.abs(forward_work - residual), np.outer(reach[loads], reach))
        missing = ratio(np.abs(own_work - (on_adjoint - own_energy)), reach**2)
        missing[loads] = self._missing[:, loads] = 0.0
        unbalanced, equilibrium = check.defects()
        gaps = continuity.jumps(subdomains, mesh, u_D) + closed.gaps
        if improvement:
            gaps += continuity.jumps_of_correction(mesh, fields.cut_sides, improvement.w)
        jumps = continuity.relative(mesh.comm, gaps, u_D)
        self._defects = Defects(equilibrium, missing, jumps, *tolerances(mesh, fields, size))

        # A stress that is not strict was never meant to balance the load.
        rounding = RoundOff(mesh, fields, gaps, unbalanced * stress.recovered.is_strict, e)
        norms = np.sqrt(np.abs(own_energy))
        truncation = TruncationEffect.of(mesh.comm, mesh.integrals, fields, e, norms)
        self._error_truncation = truncation.on_errors
        self._round_off = rounding.widening(e) + truncation.on_goals
        self._round_off += cases.by_load_error + rounding.unit * np.abs(cases.by_load)
        self._error_round_off = rounding.of_error
        self._constant_round_off = truncation.on_constants + rounding.unit * np.abs(cases.constants)
        self._rounding, self._unit, self._improved = rounding, rounding.unit, None
        if improvement:
            self._improved = own = _Gaps(improvement.products, loads)
            reach = e + 2 * np.sqrt(
                total(mesh.comm, np.sum((own.norms + self._delta) ** 2, axis=0))
            )
            self._shift, self._margin = improvement.totals(self._gaps.norms, cross)
            self._margin += rounding.widening(reach) - rounding.widening(e)
        self._doubts = [
            sum(own, ())
            for own in zip(
                closed.doubts, rounding.doubts, truncation.doubts, subdomains.caveats, strict=True
            )
        ]
        self._first: Certificate | None = None
        self._first = self.certificate()

    def certificate(self, factors: Floats | None = None) -> Certificate:
        """For the loads times `(loads,)` factors. By default, for the first load alone."""
        stress, loads, comm = self._stress, self._loads, self._stress.mesh.comm
        c = np.eye(len(loads))[0] if factors is None else factors
        sizes, used = np.abs(c), np.flatnonzero(c).tolist()
        is_first = used == [0] and c[0] == 1
        if is_first and self._first is not None:
            return self._first

        def case(array: Floats) -> Floats:
            """Bounds `(any, columns)`, with that of the loads' sum in column 0."""
            if not is_first:
                array = array.copy()
                array[:, FORWARD] = array[:, loads] @ sizes
            return array

        delta = case(self._delta)

        def bounded(gaps: _Gaps) -> tuple[Floats, Floats, Floats]:
            """(e_K + δ_K)²; the norms of e + δ, of e and of δ; and the allowance."""
            own = case(gaps.norms)
            if len(used) > 1:
                # Where the loads' errors cancel, the rounding of their products is left.
                rounding = 4 * len(used) * self._unit * own[:, FORWARD] ** 2
                own[:, FORWARD] = np.sqrt(np.abs(gaps.gram @ c @ c) + rounding)
            squares = (own + delta) ** 2
            unknown = delta[:, FORWARD] @ (own + delta) + own[:, FORWARD] @ delta
            sums = total(comm, [x.sum(axis=0) for x in (squares, own**2, delta**2)] + [unknown / 2])
            return squares, np.sqrt(sums[:3]), sums[3] + sizes @ self._quadrature

        cell_total, (e, integrated, of_delta), allowance = bounded(self._gaps)
        remainder = np.maximum(e - integrated, 0.0) * self._has_remainders
        splits = zip(e, *case(self._sources), remainder, strict=True)
        terms = np.abs(self._of_goal) + np.abs(self._I_HH1) + np.abs(self._cross)
        of_loads = sum((self._doubts[loads[k]] for k in used), self._rounding.doubts_of_case(c))
        doubts = tuple(dict.fromkeys(of_loads))
        round_off = sizes @ (self._round_off + (not is_first) * len(used) * EPS * terms)
        round_off += self._constant_round_off
        I_HH2, improved = c @ (self._I_HH1 + self._cross / 2), None
        if self._improved is not None:
            squares, (errors, _, _), unknown = bounded(self._improved)
            unknown += sizes @ self._margin + round_off
            improved = Improved(squares, errors, I_HH2 + c @ self._shift, unknown)
        return Certificate(
            stress=stress,
            cell_total=cell_total,
            cell_discretization=case(np.sqrt(self._cell_discretization)) ** 2,
            errors=tuple(ErrorSplit(*map(float, parts)) for parts in splits),
            fe_value=c @ self._of_goal + self.cases.constants,
            I_HH1=c @ self._I_HH1,
            I_HH2=I_HH2,
            allowance=allowance,
            size=case(self._size[None])[0],
            defects=self._defects.of_case([loads[k] for k in used], self._missing[used]),
            round_off=round_off,
            delta=of_delta,
            error_round_off=case(self._error_round_off[None])[0],
            error_truncation=case(self._error_truncation[None])[0],
            doubts=(doubts, *(tuple(dict.fromkeys(doubts + own)) for own in self._doubts[1:])),
            factors=np.bincount(loads, c, len(e)),
            improved=improved,
        )
