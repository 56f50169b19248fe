"""The materials, supports and loads that were read, sorted into named groups. All is collective."""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells, Load
from dolfinx_ddgoal.fem.moduli import Moduli
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.presentation.plots.shapes import Shapes
from dolfinx_ddgoal.reader import description

MOST_MATERIALS = 6
# Below this share of the largest, an entry is taken for round-off, and is neither drawn nor listed.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Materials:
    """The distinct materials, softest first. There are no names if they are many or graded.

    Attributes:
        index: `(cells,)` each cell's place in `names`.
    """

    names: list[str]
    index: Ints

    @classmethod
    def of(cls, comm: MPI.Comm, cells: Cells, factor: float) -> "Materials":
        """Cells whose tensors agree to about nine digits have one material, times `factor`."""
        index, names = np.full(len(cells), -1), list[str]()
        while offers := [o for o in comm.allgather(_softest(cells, index < 0)) if o is not None]:
            if len(names) == MOST_MATERIALS or cells.is_graded is not None:
                return cls([], index)
            hooke = min(offers, key=lambda own: (own.trace(), own.tolist()))
            gap = np.abs(cells.hooke - hooke).max(axis=(1, 2))
            index[gap <= _NEGLIGIBLE * hooke.max()] = len(names)
            names.append(_material(hooke / factor, cells.material_physics))
        return cls(names, index)


def _softest(cells: Cells, among: Bools) -> Floats | None:
    return cells.hooke[np.where(among, cells.stiffness, np.inf).argmin()] if among.any() else None


def _material(hooke: Floats, physics: Physics) -> str:
    dim, identity = physics.strain_basis.shape[2], np.eye(len(hooke))
    trace = np.zeros(dim) if physics.is_scalar else np.einsum("eii->e", physics.strain_basis)
    mu, lame = hooke[np.abs(trace).argmin()].max() / 2, 0.0 if physics.is_scalar else hooke[0, 1]
    if np.abs(hooke - 2 * mu * identity - lame * np.outer(trace, trace)).max() > _NEGLIGIBLE * mu:
        values = np.linalg.eigvalsh(hooke)
        return f"anisotropic, with eigenvalues from {values[0]:.5g} to {values[-1]:.5g}"
    if physics.is_scalar:
        return f"conductivity {2 * mu:.6g}"

    def moduli(nu: float) -> str:
        return f"E = {2 * mu * (1 + nu):.6g}, ν = {round(nu, 9) + 0:.6g}"

    solid = moduli(lame / (2 * (lame + mu)))
    if dim == 3:
        return solid
    # The two laws have the same form, so the numbers cannot tell which one the user meant.
    thin = lame / (lame + 2 * mu)
    either = f"{moduli(thin)} in plane stress, or\n" if thin <= 0.5 else ""
    return f"{either}{solid} in plane strain"


def supports(comm: MPI.Comm, cells: Cells) -> Iterator[tuple[str, list[int], Bools]]:
    """Each kind of support: its name, its components and its sides `(cells, dim + 1)`."""
    width = cells.num_components
    kinds = 2 * (cells.fixed @ (1 << np.arange(width))) + cells.prescribed.any(axis=(2, 3))
    for kind in sorted(set(comm.allreduce(np.unique(kinds[kinds > 1]).tolist()))):
        components = [k for k in range(width) if kind >> k + 1 & 1]
        names = "u" if len(components) == width else ", ".join(f"u_{'xyz'[k]}" for k in components)
        yield (
            f"{names} {'prescribed, not zero' if kind % 2 else 'fixed at 0'}",
            components,
            kinds == kind,
        )


def springs(
    comm: MPI.Comm, cells: Cells, moduli: Moduli, factor: float
) -> Iterator[tuple[str, Bools]]:
    """Each kind of spring: a name with its components and stiffness, and its cells or sides."""
    for term in moduli.springs:
        points = polynomials.nodes(term.dim, max(term.degree, 1))
        chosen = np.zeros(len(cells) if term.facet is None else cells.vertices.shape, dtype=bool)
        chosen[term.cell if term.facet is None else (term.cell, term.facet)] = True
        k = term.at(points, slice(None)) / Shapes.of(cells, chosen).weight(points)[..., None, None]
        if term.facet is not None:
            # An inner facet has the sum of its two sides.
            sides = np.zeros((*chosen.shape, *k.shape[1:]))
            sides[chosen] = k
            k = (sides + Facets(comm, cells.vertices).across(sides))[chosen]
        along = np.einsum("snii->sni", k).max(axis=1)
        greatest = np.linalg.eigvalsh(k).max(axis=(1, 2))
        kinds = np.zeros(chosen.shape, dtype=int)
        kinds[chosen] = (along > _NEGLIGIBLE * greatest[:, None]) @ (1 << np.arange(k.shape[-1]))
        for kind in sorted(set(comm.allreduce(np.unique(kinds[kinds > 0]).tolist()))):
            if cells.physics.is_scalar:
                name = "mass term" if term.facet is None else "Robin term"
            else:
                axes = ", ".join(f"u_{axis}" for i, axis in enumerate("xyz") if kind >> i & 1)
                name = f"{'foundation' if term.facet is None else 'springs'} on {axes}"
            most = comm.allreduce(greatest[kinds[chosen] == kind].max(initial=0.0), MPI.MAX)
            yield f"{name}, up to {most / factor:.3g}", kinds == kind


def acting(comm: MPI.Comm, load: Load) -> dict[str, Bools]:
    """The cells or sides on which each part of a load acts. Parts that act nowhere are left out."""
    found = {}
    for part, axes in ("traction", (2, 3)), ("force", (1, 2)), ("prestress", (1, 2, 3)):
        sizes = np.abs(getattr(load, part)).max(axis=axes, initial=0.0)
        if greatest := comm.allreduce(sizes.max(initial=0.0), MPI.MAX):
            found[part] = sizes > _NEGLIGIBLE * greatest
    return found


def load_names(physics: Physics) -> dict[str, str]:
    """What users call the parts of a load."""
    if physics.is_scalar:
        return {"traction": "inflow", "force": "source", "prestress": "initial flux"}
    return {"traction": "traction", "force": "body force", "prestress": "thermal or initial stress"}


def phrases(
    comm: MPI.Comm, cells: Cells, load: Load, shift: Floats, names: dict[str, str]
) -> list[str]:
    """For each part of a load, where it acts and what it adds up to."""
    found = []
    for part, chosen in acting(comm, load).items():
        shapes, values = Shapes.of(cells, chosen), getattr(load, part)
        x = shapes.places(polynomials.nodes(shapes.dim, cells.order)) + shift[: cells.dim]
        ends = [np.max(sign * x, axis=(0, 1), initial=-np.inf) for sign in (-1, 1)]
        where = description.extent(*total(comm, ends, MPI.MAX) * [[-1], [1]])
        phrase = f"{names[part]} {'on facets' if part == 'traction' else 'in cells'} within {where}"
        if part != "prestress" and cells.axis is None:
            points, weights = polynomials.quadrature(shapes.dim, max(load.degrees))
            terms = shapes.at(values, points) * np.outer(shapes.sizes, weights)[..., None]
            sums, scale = total(comm, [terms.sum(axis=(0, 1)), np.abs(terms).sum(axis=(0, 1))])
            sums[np.abs(sums) <= _NEGLIGIBLE * scale.max()] = 0.0
            listed = ", ".join(f"{entry:.6g}" for entry in sums)
            phrase += f", with the integral {listed if len(sums) == 1 else f'({listed})'}"
        found.append(phrase)
    return found
