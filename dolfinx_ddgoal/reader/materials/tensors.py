"""Adds up the integrals of the bilinear form as formulas, on the entities that they share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from dolfinx_ddgoal.enclosure import cubature
from dolfinx_ddgoal.enclosure.domains import anywhere
from dolfinx_ddgoal.enclosure.matrices import Matrix
from dolfinx_ddgoal.enclosure.piecewise import Formula
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.kernels.arrays import Bools, Ints
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl.forms import Part
from dolfinx_ddgoal.reader.ufl.interpreter import Symbol

# The factor of each pair of a test and a trial symbol.
type Pairs = dict[tuple[int, int], Formula]


@dataclass(frozen=True)
class Tensor:
    """A symmetric matrix on some simplices or sides, ascending."""

    rows: Ints
    matrix: Matrix


def summed(
    parts: Sequence[Part],
    among: Bools,
    index: Callable[[Symbol], int | None],
    weight: Callable[[Part], Formula],
) -> Iterator[tuple[Ints, Pairs]]:
    """For each set of entities that the same parts cover: those entities, and the parts' sum.

    Args:
        index: numbers a symbol, or leaves it out.
        weight: multiplies a part.
    """
    parts = [part for part in parts if part.factors and among[part.rows].any()]
    group, count = np.zeros(len(among), dtype=np.int64), 1
    for part in parts:
        earlier, new = np.unique(group[part.rows], return_inverse=True)
        group[part.rows], count = count + new, count + len(earlier)
    weights = [weight(part) for part in parts]
    for number in np.unique(group[among & (group > 0)]):
        rows = np.flatnonzero(among & (group == number))
        terms: dict[tuple[int, int], list[Formula]] = {}
        for part, scale in zip(parts, weights, strict=True):
            within = np.searchsorted(part.rows, rows).clip(max=len(part.rows) - 1)
            if part.rows[within[0]] != rows[0]:
                continue
            known: dict = {}
            for symbols, factor in part.factors.items():
                test, trial = map(index, symbols)
                if test is not None and trial is not None:
                    own = factor.formula.on(within, known) * scale.on(within, known)
                    terms.setdefault((test, trial), []).append(own)
        if terms:
            yield rows, {pair: reduce(add, own) for pair, own in terms.items()}


def check_enclosed(simplices: Simplices, part: Part, what: str, way_out: str) -> None:
    """Refuse a part whose factors jump inside an entity, or are singular, or not finite."""
    per_cell = 1 if part.kind == "cell" else simplices.dim + 1

    def near(bad: Bools) -> str:
        return simplices.near(int(part.rows[bad.argmax()]) // per_cell)

    for factor in part.factors.values():
        if (bad := ~np.isfinite(factor.values).all(axis=1)).any():
            raise InputError(f"{what} is NaN or infinite near {near(bad)}. Check its data.")
        if not factor.is_smooth:
            raise UnsupportedError(
                f"{what} varies inside the cell near {near(anywhere(factor.doubts))} in a way that "
                f"cannot be enclosed, through {messages.listing(factor.doubts)}. {way_out}"
            )
    doubted = [factor for factor in part.factors.values() if factor.doubts]
    if doubted:
        formulas, dim = [factor.formula for factor in doubted], doubted[0].domain.dim
        if (
            bad := cubature.unresolved(formulas, dim, simplices.sizes(part.rows, per_cell > 1))
        ).any():
            names = messages.listing(dict.fromkeys(n for own in doubted for n in own.doubts))
            raise UnsupportedError(
                f"{what} is singular or too steep near {near(bad)}, through {names}. {way_out}"
            )
