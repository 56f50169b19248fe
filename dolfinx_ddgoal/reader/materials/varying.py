"""Projects graded materials and springs anew on each mesh.

The formulas stay on the rank that read them. A cell, wherever it is now, asks that rank.
"""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.enclosure import cubature
from dolfinx_ddgoal.enclosure.slivers import NEGLIGIBLE
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.moduli import Graded, Moduli, Springs
from dolfinx_ddgoal.kernels.arrays import Bools, Floats
from dolfinx_ddgoal.mesh.lineage import Lineage
from dolfinx_ddgoal.parallel.exchanges import Route
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.loads.smooth import ANY_DEGREE, inside
from dolfinx_ddgoal.reader.materials.grading import Grading, is_sharp
from dolfinx_ddgoal.reader.materials.springs import SpringTerms
from dolfinx_ddgoal.reader.materials.tensors import Tensor
from dolfinx_ddgoal.reader.mesh.simplices import Simplices


class VaryingTerms:
    """The `VaryingModuli` of a model. Construction is collective.

    Attributes:
        reach: as in `Moduli`. The reader sets it, once it knows the bodies.
    """

    def __init__(
        self, simplices: Simplices, gradings: Sequence[Grading], springs: SpringTerms
    ) -> None:
        self._simplices, self.gradings, self.spring_terms = simplices, gradings, springs
        self._degrees = [
            simplices.comm.allreduce(_degree(terms), MPI.MAX)
            for terms in (gradings, springs.on_cells, springs.on_sides)
        ]
        self.reach = 0.0

    @property
    def is_empty(self) -> bool:
        """Whether no rank has a term."""
        return max(self._degrees) < 0

    @property
    def has_springs(self) -> bool:
        """Whether some rank has one."""
        return max(self._degrees[1:]) >= 0

    def is_plain(self, cells: Cells) -> Bools:
        """The cells whose material is constant, and that neither have nor touch a spring."""
        plain = np.ones(len(cells), dtype=bool) if cells.is_graded is None else ~cells.is_graded
        moduli = self.springs(cells, 0)
        for springs in moduli.springs:
            plain[springs.cell] = False
        return (
            plain if moduli.spring_truncation is None else plain & (moduli.spring_truncation == 0)
        )

    def project(self, cells: Cells, degree: int) -> tuple[Cells, Moduli]:
        """The cells with their mean materials, and the rest, for displacements of that degree."""
        moduli, places = self.springs(cells, degree), list[str]()
        if self._degrees[0] >= 0:
            # On a straight cell, this degree gives the exact projection of the stress.
            wanted = min(self._degrees[0], 2 * degree - (cells.bend is None))
            cells, graded = self._graded(cells, wanted, places)
            moduli = replace(moduli, graded=graded)
        places = list(messages.agreed(self._simplices.comm, places))[:1]
        caveats = tuple(f"The material cannot be enclosed near {place}." for place in places)
        return cells, replace(moduli, caveats=moduli.caveats + caveats)

    def springs(self, cells: Cells, degree: int) -> Moduli:
        """The springs alone. Collective."""
        if not self.has_springs:
            return Moduli()
        simplices, (route, asked) = self._simplices, self._asked(cells)
        count, width = len(asked.parent), cells.num_components
        truncation, found, places = np.zeros(count), [], []
        kinds = self.spring_terms.on_cells, self.spring_terms.on_sides
        for on_sides, terms, highest in zip((False, True), kinds, self._degrees[1:], strict=True):
            if highest < 0:
                continue
            dim, wanted = cells.dim - on_sides, min(highest, 2 * degree)
            per_cell, nodes = cells.dim + 1 if on_sides else 1, polynomials.count(dim, wanted)
            # The last row of each entity holds the remainder.
            table = np.zeros((count * per_cell, nodes + 1, width, width))
            for term in terms:
                target, rows, corners, measure = inside(simplices, term.rows, on_sides, asked)
                if not len(target):
                    continue
                formulas = list(term.matrix.entries.values())
                own = cubature.project(formulas, rows, corners, measure, wanted)
                table[target, :-1] = term.matrix.dense(own.values)
                if term.matrix.degree is None or term.matrix.degree > wanted:
                    table[target, -1] = term.matrix.dense(own.remainder)
                np.add.at(truncation, target // per_cell, 2 * own.error.sum(axis=1) * measure)
                places += [
                    simplices.near(asked.parent[t // per_cell]) for t in target[own.failed][:1]
                ]
            table = route.backward(table.reshape(count, per_cell, *table.shape[1:]))
            cell, facet = np.nonzero(table.any(axis=(2, 3, 4)))
            k, remainder = table[cell, facet, :-1], table[cell, facet, -1]
            found.append(Springs(dim, cell, facet if on_sides else None, k, remainder))
        truncations = (
            route.backward(self.spring_terms.truncation[asked.parent]) * Geometry.of(cells.x).volume
        )
        caveats = tuple(
            f"A Robin, foundation or mass term cannot be enclosed near {place}."
            for place in messages.agreed(simplices.comm, places)[:1]
        )
        return Moduli(
            None, tuple(found), route.backward(truncation) + truncations, self.reach, caveats
        )

    def _graded(self, cells: Cells, degree: int, places: list[str]) -> tuple[Cells, Graded]:
        simplices, (route, asked) = self._simplices, self._asked(cells)
        count, shape = len(asked.parent), cells.hooke.shape[1:]
        hooke = np.zeros((count, polynomials.count(cells.dim, degree), *shape))
        figures, means = np.zeros((count, 4)), polynomials.mass(cells.dim, 0, degree)[0]
        with together(simplices.comm):
            for term in self.gradings:
                target, rows, corners, measure = inside(simplices, term.rows, False, asked)
                if not len(target):
                    continue
                matrix, root = term.matrix, term.root[rows, None]
                own = cubature.project(
                    list(matrix.entries.values()), rows, corners, measure, degree
                )
                values = matrix.dense(own.values)
                hooke[target] = root @ values @ root.swapaxes(2, 3)
                frame = np.linalg.inv(np.linalg.cholesky(np.tensordot(values, means, (1, 0))))
                spectrum = matrix.spectrum(rows, is_sharp, corners, frame, must_be_positive=True)
                low, high = spectrum.low - spectrum.truncation, spectrum.high + spectrum.truncation
                if (bad := ~(low > 0)).any():
                    raise UnsupportedError(
                        "The material cannot be shown to be positive definite near "
                        f"{simplices.near(asked.parent[target[bad.argmax()]])}: a modulus comes "
                        "too near zero. Refine the mesh there."
                    )
                remainder, error = (
                    _relative(frame, matrix.dense(x)) for x in (own.remainder, own.error)
                )
                figures[target] = np.column_stack([remainder, low, high, error / low])
                failed = own.failed | (error > NEGLIGIBLE * low)
                places += [simplices.near(asked.parent[t]) for t in target[failed][:1]]
        figures, hooke = route.backward(figures), route.backward(hooke)
        rows = np.flatnonzero(figures[:, 1])
        hooke, (remainder, low, high, error) = hooke[rows], figures[rows].T
        mean = cells.hooke.copy()
        mean[rows] = np.tensordot(hooke, means, (1, 0))
        mean = (mean + mean.swapaxes(1, 2)) / 2
        truncation = (
            cells.hooke_truncation.copy()
            if cells.hooke_truncation.shape[1]
            else np.zeros((len(mean), 2))
        )
        # The effect of truncation is measured with the mean material.
        truncation[rows, 0] += error * np.maximum(high, 1 / low)
        graded = Graded(cells.dim, rows, hooke, remainder, low, high)
        return replace(cells, hooke=mean, hooke_truncation=truncation), graded

    def _asked(self, cells: Cells) -> tuple[Route, Lineage]:
        assert cells.root is not None and cells.within is not None
        route = Route(self._simplices.comm, cells.origin[:, 0])
        return route, Lineage(route.forward(cells.root), route.forward(cells.within))


def _degree(terms: Sequence[Tensor]) -> int:
    degrees = [term.matrix.degree for term in terms]
    return max((ANY_DEGREE if n is None else n for n in degrees), default=-1)


def _relative(frame: Floats, bounds: Floats) -> Floats:
    """A bound on the norm of A M Aᵀ, given bounds on the entries of M."""
    return np.linalg.norm(np.abs(frame) @ bounds @ np.abs(frame).swapaxes(1, 2), axis=(1, 2))
