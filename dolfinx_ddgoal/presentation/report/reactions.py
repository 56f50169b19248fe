"""The report's section on the load cases, and on the reactions that balance them."""

from collections.abc import Mapping, Sequence

import numpy as np

from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.presentation.balance import Balance
from dolfinx_ddgoal.presentation.report.findings import ONLY_CASE, in_case
from dolfinx_ddgoal.presentation.report.markup import table, tag
from dolfinx_ddgoal.presentation.scene import Scene

_COMPUTED = (
    "These figures are computed on the last mesh, and are not certified. The reactions are what "
    "the supports exert on the part, in the recovered stress. Their sum balances the loads, but "
    "each support's share has the error of the mesh. A reaction is certified only as a goal, from "
    "goals.reaction or goals.reaction_moment."
)
# Below this share of the gross size of its terms, a sum is taken for round-off.
_NOISE = 1e-9
# No entry has digits below this share of the largest one beside it.
_FINEST = 1e-5


def loads_and_reactions(
    scenes: Mapping[str, Scene], made_of: Mapping[str, str], shown: Sequence[str]
) -> str:
    """The sums in every case, and each support's share in the cases `shown`. Collective."""
    scene = scenes[shown[0]]
    balance, cells = Balance.of(scene.stress, scene.model.shift), scene.cells
    quantities, remark = _quantities(cells)

    def entries(case: str, values: Floats) -> list[str]:
        factors = scenes[case].factors[cells.columns.loads]
        sums, gross = factors @ values, np.abs(factors) @ balance.gross
        return [_vector(sums[own], float(gross[own].max())) for own in quantities.values()]

    supports = balance.reactions or []
    together = sum((values for _, values in supports), 0 * balance.loads)
    found, first = "", next(iter(quantities))
    if made_of:
        rows = (
            [
                case or None,
                made_of[case],
                entries(case, balance.loads)[0],
                entries(case, together)[0] if supports else None,
            ]
            for case in scenes
        )
        heads = "case", "made of", f"{first} of the loads", f"{first} of the reactions"
        found += table("loads", heads, rows)
    for case in shown:
        parts = [*supports, ("all reactions", together)] if len(supports) > 1 else supports
        parts = [*parts, ("all loads", balance.loads)]
        if case != ONLY_CASE:
            found += tag("h3", f"The supports{in_case(case)}")
        found += table("reactions", ("", *quantities), ([k, *entries(case, v)] for k, v in parts))
    if balance.reactions is None:
        remark += ' There are no reactions with recovery="flux_free".'
    return tag("p", _COMPUTED + remark, "small") + found


def _quantities(cells: Cells) -> tuple[dict[str, slice], str]:
    """The rigid modes in which this model balances, by name, and how to read the figures."""
    remark, dim = "", cells.dim
    if cells.axis is not None:
        remark = " They are for the whole ring if the forms have the factor 2π, else per radian."
    elif dim == 2:
        remark = " They are per unit of thickness, unless the forms have one."
    if cells.physics.is_scalar:
        return {"inflow": slice(1)}, remark
    if cells.axis is not None:
        return {"axial force": slice(1 - cells.axis.radial, 2 - cells.axis.radial)}, remark
    if cells.to_image is not None:
        return {"force": slice(dim)}, f"{remark} Periodic faces pass on moments, so none is given."
    return {"force": slice(dim), "moment about the origin": slice(dim, None)}, remark


def _vector(values: Floats, gross: float) -> str:
    finest = max(_NOISE * gross, _FINEST * np.abs(values).max())
    values = values.round(-int(np.ceil(np.log10(finest)))) if finest else values
    listed = ", ".join(f"{value + 0.0:.6g}" for value in values)
    return listed if len(values) == 1 else f"({listed})"
