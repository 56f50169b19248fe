"""The loads on curved cells, and those that are not polynomial, projected anew on each mesh.

The formulas stay on the rank that read them. A cell, wherever it is now, asks that rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.enclosure import kinks
from dolfinx_ddgoal.enclosure.piecewise import Formula
from dolfinx_ddgoal.enclosure.slivers import NEGLIGIBLE
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells, Load, Projected
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.mesh.lineage import Lineage
from dolfinx_ddgoal.parallel.exchanges import Route, total
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.mesh.simplices import Simplices

FORCE, PRESTRESS, TRACTION = range(3)
# Stands for the degree of a formula that is not a polynomial.
ANY_DEGREE = 99
# A traction that a projection misses by less than this share needs no higher degree.
_NEGLIGIBLE_REMAINDER = 1e-6


@dataclass(frozen=True)
class Term:
    """Some components of a force, a prestress or a traction, on a batch of simplices or sides.

    Attributes:
        rows: the simplices or the sides, ascending.
        formulas: by component, per unit volume or area of the straight simplices.
    """

    kind: int
    rows: Ints
    formulas: dict[tuple[int, ...], Formula]


class Formulas:
    """The `SmoothLoads` of a model. Construction is collective.

    Args:
        terms: this rank's, for each column.
        subjects: what each column is called.
    """

    def __init__(
        self, simplices: Simplices, terms: Sequence[Sequence[Term]], subjects: Sequence[str]
    ) -> None:
        self._simplices, self.terms, self._subjects = simplices, terms, subjects
        degrees = np.full((len(terms), 3), -1)
        for column, own in enumerate(terms):
            for term in own:
                known = [
                    ANY_DEGREE if f.degree is None else f.degree for f in term.formulas.values()
                ]
                degrees[column, term.kind] = max(degrees[column, term.kind], *known)
        self._degrees = total(simplices.comm, degrees, MPI.MAX)

    @property
    def is_empty(self) -> bool:
        """Whether no rank has a term."""
        return bool(np.all(self._degrees < 0))

    def only(self, columns: Sequence[int]) -> "Formulas":
        """Those of some columns. Collective."""
        terms, subjects = [self.terms[k] for k in columns], [self._subjects[k] for k in columns]
        return Formulas(self._simplices, terms, subjects)

    def project(self, cells: Cells, degree: int) -> Projected:
        """The whole loads, for displacements of that degree. Collective."""
        assert cells.root is not None and cells.within is not None
        route = Route(self._simplices.comm, cells.origin[:, 0])
        asked = Lineage(route.forward(cells.root), route.forward(cells.within))
        loads, remainders, caveats = [], [], []
        for column, load in enumerate(cells.loads):
            # A degree more leaves less out, but raises that of every stress. A force needs it
            # least, and a traction on plane faces not at all.
            for extra in ([0, 1, 0], [0, 1, 1]):
                wanted = np.minimum(self._degrees[column], degree + np.array(extra))
                found, remainder, places = self._column(column, asked, wanted, cells.num_components)
                sizes = [np.abs(own.traction).max(initial=0.0) for own in (remainder, found)]
                left_out, kept = total(self._simplices.comm, sizes, MPI.MAX)
                if left_out <= _NEGLIGIBLE_REMAINDER * kept:
                    break
            found, remainder = found.map(route.backward), remainder.map(route.backward)
            loads.append(_sum(load, found))
            remainders.append(remainder)
            subject = messages.capital(self._subjects[column])
            places = messages.agreed(self._simplices.comm, places)
            caveats.append(tuple(f"{subject} cannot be enclosed near {x}." for x in places[:1]))
        return Projected(tuple(loads), tuple(remainders), tuple(caveats))

    def _column(
        self, column: int, asked: Lineage, degrees: Ints, width: int
    ) -> tuple[Load, Load, tuple[str, ...]]:
        """One load on the cells asked for, its remainder, and where that is only an estimate.

        Collective.
        """
        simplices, dim, count = self._simplices, self._simplices.dim, len(asked.parent)
        shapes = [(count, width), (count, width, dim), (count * (dim + 1), width)]
        nodes = [
            polynomials.count(d, max(n, 0))
            for d, n in zip((dim, dim, dim - 1), degrees, strict=True)
        ]
        values = [
            np.zeros((rows, n, *tail)) for (rows, *tail), n in zip(shapes, nodes, strict=True)
        ]
        remainders = [np.zeros((rows, 1, *tail)) for rows, *tail in shapes]
        truncation, places = np.zeros((count, 4)), []
        volume = simplices.geometry.volume[asked.parent] * np.abs(np.linalg.det(asked.corners))
        # A prestress acts on a gradient, and a force on that times a length.
        length = float(total(simplices.comm, volume.sum())) ** (1 / dim)
        rough, kept = np.zeros(count), 0.0
        for term in self.terms[column]:
            target, rows, corners, measure = inside(
                simplices, term.rows, term.kind == TRACTION, asked
            )
            if not len(target):
                continue
            formulas = list(term.formulas.values())
            found = kinks.project(formulas, rows, corners, measure, int(degrees[term.kind]))
            for k, index in enumerate(term.formulas):
                _component(values[term.kind], index)[target] += found.values[..., k]
                _component(remainders[term.kind], index)[target, 0] += found.remainder[:, k]
            cell = target // (dim + 1) if term.kind == TRACTION else target
            error = found.error.sum(axis=1) * measure / volume[cell]
            for entry in (1, 2) if term.kind == PRESTRESS else (0,):
                np.add.at(truncation[:, entry], cell, error)
            places += [simplices.near(asked.parent[c]) for c in cell[found.failed][:1]]
            scale = 1 / length if term.kind == PRESTRESS else 1.0
            np.add.at(rough, cell, scale * found.is_rough * error * volume[cell])
            kept += scale * float(measure @ np.abs(found.values).mean(axis=1).sum(axis=1))
        lost, kept = total(simplices.comm, [rough.sum(), kept])
        if lost > NEGLIGIBLE * kept and rough.any():
            places.append(
                f"{simplices.near(asked.parent[rough.argmax()])}, where it jumps or turns too "
                f"often inside the cells: {lost / max(kept, lost):.0e} of it is unaccounted for. "
                "For a guarantee, let mesh lines and tags bound the region"
            )

        def load(parts: Sequence[Floats], truncation: Floats) -> Load:
            force, prestress, traction = parts
            return Load(
                force, prestress, traction.reshape(count, dim + 1, *traction.shape[1:]), truncation
            )

        return load(values, truncation), load(remainders, truncation[:, :0]), tuple(places)


def inside(
    simplices: Simplices, rows: Ints, on_sides: bool, asked: Lineage
) -> tuple[Ints, Ints, Floats, Floats]:
    """The cells or sides within some: their numbers, their places in `rows`, corners and sizes."""
    if on_sides:
        among = np.zeros(simplices.vertices.shape, dtype=bool)
        among.ravel()[rows] = True
        target, roots, corners = asked.sides(among)
    else:
        target = np.flatnonzero(np.isin(asked.parent, rows))
        roots, corners = asked.parent[target], asked.corners[target]
    sizes = simplices.sizes(roots, on_sides) * np.abs(np.linalg.det(corners))
    return target, np.searchsorted(rows, roots), corners, sizes


def _component(values: Floats, index: tuple[int, ...]) -> Floats:
    """A view of `(rows, nodes, ...)` at one trailing index."""
    return np.moveaxis(values, (0, 1), (-2, -1))[index]


def _sum(first: Load, second: Load) -> Load:
    dim = first.prestress.shape[-1]
    force, prestress, traction = np.maximum(first.degrees, second.degrees).tolist()

    def both(name: str, dim: int, degree: int, axis: int) -> Floats:
        left, right = (
            polynomials.elevate(getattr(x, name), dim, degree, axis) for x in (first, second)
        )
        return left + right

    return Load(
        both("force", dim, force, 1),
        both("prestress", dim, prestress, 1),
        both("traction", dim - 1, traction, 2),
        second.truncation + first.truncation if first.truncation.shape[1] else second.truncation,
        first.has_slivers,
    )
