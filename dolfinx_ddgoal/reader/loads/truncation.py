"""Bounds on what the reading of a load or a goal leaves out, as `Load.truncation` holds them."""

from functools import partial

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.enclosure import degrees, slivers
from dolfinx_ddgoal.enclosure.domains import anywhere
from dolfinx_ddgoal.enclosure.patches import Patches
from dolfinx_ddgoal.enclosure.piecewise import Piecewise
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.limits import LAST_DIGITS
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.reader.loads import pullback
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl.forms import Part, present
from dolfinx_ddgoal.reader.ufl.interpreter import Symbol

FORCE, PRESTRESS, PEAK_PRESTRESS, CONSTANT = range(4)


class Truncations:
    """Adds up what is truncated of one functional.

    Args:
        may_cancel: whether its terms are parts of others that were judged already, so that it is
            no fault if they leave nothing but their truncation.
    """

    def __init__(self, simplices: Simplices, may_cancel: bool = False) -> None:
        self._simplices, self._may_cancel = simplices, may_cancel
        self._truncation: Floats | None = None

    @property
    def so_far(self) -> Floats:
        """`Load.truncation` on this rank, negligible or not."""
        return np.zeros((len(self._simplices), 4)) if self._truncation is None else self._truncation

    def add(self, column: int, on_sides: bool, rows: Ints, mean: Floats) -> None:
        """Note a bound on the mean over some simplices, or over some sides."""
        if not mean.any():
            return
        if self._truncation is None:
            self._truncation = np.zeros((len(self._simplices), 4))
        if on_sides:
            mean = np.broadcast_to(mean, len(rows))
            rows, mean = rows[mean != 0], mean[mean != 0]
            areas, rows = self._simplices.sizes(rows, True), rows // (self._simplices.dim + 1)
            mean = mean * areas / self._simplices.geometry.volume[rows]
        np.add.at(self._truncation[:, column], rows, mean)

    def add_part(self, part: Part) -> None:
        """Note the truncation of the factors of an integral, and the contents of its slivers."""
        # Either side of an inner facet may be the one that counts.
        weights = part.weights * (1 + part.two_sided)
        for symbols, factor in part.factors.items():
            if factor.truncation is not None:
                self._add_term(part, symbols, part.rows, weights * factor.truncation, np.ones(1))
        if part.slivers is None:
            return
        rows = part.slivers.rows
        within = np.searchsorted(part.rows, rows)
        for share, values in slivers.contents([part.slivers], rows):
            if values is None:
                self.add(FORCE, part.kind != "cell", rows, np.full(len(rows), np.inf))
                return
            for symbols in present(values[0]) | part.factors:
                change = values[0][symbols]
                with np.errstate(all="ignore"):
                    jump = _jump(change, part.factors.get(symbols), within)
                jump = np.where(share > 0, weights[within] * jump, 0.0)
                self._add_term(part, symbols, rows, jump, share)

    def add_offset(self, part: Part) -> None:
        """Note what the term without the unknown loses where a slight bend was truncated."""
        simplices, on_sides = self._simplices, part.kind != "cell"
        if () not in part.factors or not simplices.offset.any():
            return
        cell = part.rows // (simplices.dim + 1) if on_sides else part.rows
        # The facets' areas sum to at most 2 dim volume steepness, and each moves by √dim offset.
        steepness = np.abs(simplices.geometry.inverse[cell]).sum(axis=(1, 2))
        share = 2 * simplices.dim**1.5 * steepness * simplices.offset[cell]
        self.add(CONSTANT, on_sides, part.rows, part.weights * share * part.factors[()].bound)

    def _add_term(
        self, part: Part, symbols: tuple[Symbol, ...], rows: Ints, jump: Floats, share: Floats
    ) -> None:
        on_sides, order = part.kind != "cell", len(symbols[0].axes) if symbols else 0
        if order > (not on_sides):
            jump = np.where(jump == 0, 0.0, np.inf)  # The energy does not bound such a term.
        column = PRESTRESS if order else FORCE if symbols else CONSTANT
        self.add(column, on_sides, rows, share * jump)
        if order:
            self.add(PEAK_PRESTRESS, on_sides, rows, jump)

    def _beyond_last_digits(
        self, force: Floats, prestress: Floats, traction: Floats, enclosed: list[Part]
    ) -> Floats:
        """`so_far`, less what the interval's own round-off estimate allows for such a load."""
        found, corners = self.so_far.copy(), self._simplices.dim + 1
        is_plain = np.ones(len(found), dtype=bool)
        for part in enclosed:  # It is added later, and may cancel the rest.
            is_plain[part.rows // (1 if part.kind == "cell" else corners)] = False
        rows = np.flatnonzero(is_plain & (found[:, FORCE] > 0))
        found[rows, FORCE] -= LAST_DIGITS * degrees.largest(force[rows])
        rows = rows[found[rows, FORCE] > 0]
        sides = (rows[:, None] * corners + np.arange(corners)).ravel()
        pull = self._simplices.sizes(sides, True) * degrees.largest(traction[sides])
        pull = pull.reshape(-1, corners).sum(axis=1) / self._simplices.sizes(rows, False)
        found[rows, FORCE] -= LAST_DIGITS * pull
        rows = np.flatnonzero(is_plain & (found[:, PEAK_PRESTRESS] > 0))
        allowed = LAST_DIGITS * degrees.largest(prestress[rows])
        found[rows, PRESTRESS : PEAK_PRESTRESS + 1] -= allowed[:, None]
        return np.maximum(found, 0.0, out=found)

    def truncation(
        self, force: Floats, prestress: Floats, traction: Floats, enclosed: list[Part]
    ) -> Floats | None:
        """`Load.truncation`, or `None` if it is not negligible beside what is kept. Collective."""
        simplices, comm = self._simplices, self._simplices.comm
        dim, volume = simplices.dim, simplices.geometry.volume
        truncation = self._beyond_last_digits(force, prestress, traction, enclosed)
        if not comm.allreduce(bool(truncation.any()), MPI.LOR):
            return np.zeros((len(simplices), 0))
        # A prestress acts on a gradient, and a force on that times a length.
        length = float(total(comm, volume.sum())) ** (1 / dim)
        kept = volume @ (_magnitude(force, dim) + _magnitude(prestress, dim) / length)
        kept += simplices.geometry.areas.ravel() @ _magnitude(traction, dim - 1)
        lost = volume @ (truncation[:, FORCE] + truncation[:, PRESTRESS] / length)
        lost = total(comm, lost if np.isfinite(truncation).all() else np.inf)
        if self._may_cancel:
            return truncation if np.isfinite(lost) else None
        # The samples of a formula cost nothing, but may miss a narrow load.
        for magnitude in (_sampled_magnitude, partial(_projected_magnitude, simplices)):
            enclosed_size = sum(
                (part.weights * simplices.sizes(part.rows, part.kind != "cell"))
                @ (magnitude(part, factor) + np.zeros(len(part.rows)))
                / length ** len(symbols[0].axes)
                for part in enclosed
                for symbols, factor in part.factors.items()
                if symbols
            )
            if lost <= slivers.NEGLIGIBLE * total(comm, kept + enclosed_size):
                return truncation
        return None


def _sampled_magnitude(_: Part, factor: Piecewise) -> Floats:
    return _magnitude(factor.values, factor.domain.dim)


def _projected_magnitude(simplices: Simplices, part: Part, factor: Piecewise) -> Floats:
    return np.abs(pullback.mean_values(simplices, part, factor.formula)[0])


def _jump(inside: Piecewise, kept: Piecewise | None, rows: Ints) -> Floats:
    """A bound on the difference between a factor in slivers and the one kept, in these rows."""
    both = [(inside, np.arange(len(rows))), *([] if kept is None else [(kept, rows)])]
    if any(own.doubts for own, _ in both) and all(own.is_known for own, _ in both):
        return np.sum([Patches(own.domain.dim, at).range(own.formula).size for own, at in both], 0)
    change = inside if kept is None else inside + -kept.on(rows)
    return np.where(anywhere(change.doubts), np.inf, change.bound)


def _magnitude(values: Floats, dim: int) -> Floats:
    """The root mean square of each row of `(rows, nodes, ...)`."""
    degree = polynomials.degree_of(dim, values.shape[1])
    flat = values.reshape(*values.shape[:2], int(np.prod(values.shape[2:])))
    weighted = polynomials.apply(polynomials.mass(dim, degree, degree), flat)
    return np.sqrt(np.abs(np.einsum("rni,rni->r", flat, weighted)))
