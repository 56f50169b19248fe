"""Which simplices, or sides of simplices, a measure or a set of tags selects."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags

from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import library_call, together
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.mesh.ghosts import Ghosts
from dolfinx_ddgoal.reader.mesh.simplices import Simplices

MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_ENTITIES = {"cell": "cell", "exterior_facet": "boundary facet", "interior_facet": "inner facet"}


def weights(simplices: Simplices, measure: Any, subject: str) -> Floats:
    """How often a UFL integral or measure counts each entity. Collective.

    The shape is `(cells,)` for dx, and `(cells, dim + 1)` for ds and dS. The two sides of an inner
    facet count a half each, unless the user has listed which of them is "+".
    """
    kind, ids, tags = measure.integral_type(), measure.subdomain_id(), measure.subdomain_data()
    if kind not in MEASURES:
        raise UnsupportedError(
            f"{messages.capital(subject)} has a {kind} integral. A point value or a point load, "
            "or one along a line in 3D, has no finite energy. Spread a load over dx or ds. "
            + messages.AT_A_POINT
        )
    eligible = _eligible(simplices, kind)
    ids = ids if isinstance(ids, tuple) else (ids,)
    counts = np.zeros(eligible.shape)
    for tag in ids:
        if tag == "everywhere":
            counts += eligible
            continue
        opening = f"{messages.capital(subject)} integrates over {MEASURES[kind]}({tag})"
        if isinstance(tags, list):
            found = _listed(simplices, kind, [e for number, e in tags if number == tag])
        else:
            _check_tags(simplices, kind, tags, opening)
            found = eligible * _spread(simplices, tags, tags.values == tag)
        if not total(simplices.comm, np.count_nonzero(found)):
            raise InputError(
                f"{opening}, but no {_ENTITIES[kind]} has tag {tag}. "
                + _present(simplices, kind, tags, tag)
            )
        counts += found
    return counts


def subdomain_tags(simplices: Simplices, tags: MeshTags | None) -> Ints:
    """The subdomain of each simplex, or zeros without tags. Collective."""
    if tags is None:
        return np.zeros(len(simplices), dtype=np.int64)
    _check_tags(simplices, "cell", tags, "The subdomains are given by tags")
    missing = ~_spread(simplices, tags, np.ones(len(tags.indices), dtype=bool))
    count = int(total(simplices.comm, missing.sum())) // simplices.per_parent
    with together(simplices.comm):
        if missing.any():
            raise InputError(
                f"The subdomain tags miss {count} of the cells, such as the one near "
                f"{simplices.near(int(missing.argmax()))}. Tag every cell, or pass a count."
            )
        if np.any(tags.values != np.round(tags.values)):
            raise InputError("The subdomain tags are not whole numbers. Tag cells with integers.")
    index_map = simplices.mesh.topology.index_map(simplices.dim)
    values = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    values[tags.indices] = tags.values
    return values[simplices.parent]


def facet_groups(simplices: Simplices, integrals: Iterable[Any]) -> list[Ints]:
    """For each set of facet tags of the integrals, each side's tag, renumbered. Collective.

    The arrays are `(cells, dim + 1)`, with tags from 1 and zero for none.
    """
    groups = []
    for tags in {id(i.subdomain_data()): i.subdomain_data() for i in integrals}.values():
        if (
            isinstance(tags, MeshTags)
            and tags.dim == simplices.dim - 1
            and tags._cpp_object.topology is simplices.mesh.topology._cpp_object
        ):
            _check_tags(simplices, "exterior_facet", tags, "A form has facet tags")
            values = np.unique(np.concatenate(simplices.comm.allgather(np.unique(tags.values))))
            groups.append(_spread(simplices, tags, 1 + np.searchsorted(values, tags.values)))
    return groups


def _eligible(simplices: Simplices, kind: str) -> Floats:
    if kind == "cell":
        return np.ones(len(simplices))
    if kind == "exterior_facet":
        return 1.0 * ~simplices.facets.inner
    return 0.5 * (simplices.facets.inner & (simplices.parent_facet >= 0))


def _check_tags(simplices: Simplices, kind: str, tags: Any, opening: str) -> None:
    if not isinstance(tags, MeshTags):
        raise InputError(f"{opening}, but has no MeshTags. Pass them as `subdomain_data`.")
    if tags._cpp_object.topology is not simplices.mesh.topology._cpp_object:
        raise InputError(f"{opening}, but the tags belong to another mesh. Tag the mesh of `a`.")
    dim = simplices.dim - (kind != "cell")
    if tags.dim != dim:
        raise InputError(
            f"{opening}, but the tags mark entities of dimension {tags.dim}. Use tags of "
            f"dimension {dim}."
        )
    index_map = simplices.mesh.topology.index_map(dim)
    with together(simplices.comm):
        if np.any(
            (tags.indices < 0) | (tags.indices >= index_map.size_local + index_map.num_ghosts)
        ):
            raise InputError(f"{opening}, but the tags mark entities that the mesh does not have.")


def _spread(simplices: Simplices, tags: MeshTags, values: np.ndarray) -> np.ndarray:
    """One non-negative value per tag entry, on each simplex or side. Zero where there is none."""
    topology, dim = simplices.mesh.topology, simplices.dim
    index_map = topology.index_map(tags.dim)
    marked = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=values.dtype)
    marked[tags.indices[values > 0]] = values[values > 0]
    if tags.dim == dim:
        return marked[simplices.parent]
    # As in dolfinx, the rank that owns a facet says what its tag is.
    marked = Ghosts(simplices.comm, index_map).from_owners(marked)
    with library_call(simplices.comm):
        topology.create_connectivity(dim, dim - 1)
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, _facets_per_cell(simplices))
    return simplices.on_sides(marked[facets])


def _facets_per_cell(simplices: Simplices) -> int:
    return simplices.dim + 1 if simplices.per_parent == 1 else 2 * simplices.dim


def _listed(simplices: Simplices, kind: str, lists: list[Ints]) -> Floats:
    """The counts for dolfinx's lists of integration entities, in which "+" comes first."""
    ghosts = Ghosts(simplices.comm, simplices.mesh.topology.index_map(simplices.dim))
    width = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}[kind]
    counts = np.zeros((ghosts.size, _facets_per_cell(simplices))[:width])
    with together(simplices.comm):
        for entities in lists:
            try:
                rows = np.asarray(entities, dtype=np.int64).reshape(-1, width)
                np.add.at(counts, tuple(rows.T[:2]), 1.0)
            except (IndexError, ValueError):
                raise InputError(
                    f"The integration entities of {MEASURES[kind]} are not rows of {width} valid "
                    "indices. Make them with dolfinx.fem.compute_integration_domains."
                ) from None
    counts = ghosts.combined(counts, np.add)
    if kind == "cell":
        return counts[simplices.parent]
    return simplices.on_sides(counts) * (simplices.facets.inner if width == 4 else 1)


def _present(simplices: Simplices, kind: str, tags: Any, wanted: int) -> str:
    local = [number for number, _ in tags] if isinstance(tags, list) else np.unique(tags.values)
    present = sorted(set().union(*simplices.comm.allgather({int(tag) for tag in local})))
    if wanted in present and kind != "cell" and not isinstance(tags, list):
        other = "interior_facet" if kind == "exterior_facet" else "exterior_facet"
        return f"It marks {_ENTITIES[other]}s: use {MEASURES[other]}({wanted})."
    present = [tag for tag in present if tag != wanted]
    if len(present) == 1:
        return f"The only tag present is {present[0]}."
    return f"The tags present are {messages.listing(present)}." if present else "No tag is present."
