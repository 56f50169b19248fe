"""Factoring and solving by supernodes, compiled.

Supernode `k` of the upper factor is one dense panel, which begins at `values[offsets[k]]`. Its
diagonal is stored inverted.
"""

import numpy as np
from numba import uint64

from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.kernels.compiled import add_product, inner_kernel, kernel
from dolfinx_ddgoal.kernels.dense import add_scaled, factor_rows
from dolfinx_ddgoal.solvers.cholesky.pattern import Supernodes

# The rows of a panel that a solve reads side by side, and those of an update that is held at once.
_STRIP, _UPDATE_ROWS = 6, 24


@kernel
def scatter(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    dofs: Ints,
    number: Ints,
    nodes: Supernodes,
    block: int,
    offsets: Ints,
    values: Floats,
    diagonal: Floats,
) -> None:
    """Copy the matrix into the panels, which are zero, and its diagonal into `diagonal`.

    Args:
        dofs: the matrix's row for each of the factor's.
        number: the reverse, or -1 for a held row. That gets the row of the identity.
    """
    first, starts, columns = nodes
    place = np.empty(len(dofs), np.int64)
    for k in range(len(first) - 1):
        top, width = first[k] * block, (starts[k + 1] - starts[k]) * block
        for a in range(starts[k + 1] - starts[k]):
            for i in range(block):
                place[columns[starts[k] + a] * block + i] = a * block + i
        for row in range(top, first[k + 1] * block):
            at = offsets[k] + (row - top) * width
            if number[dofs[row]] < 0:
                values[at + row - top] = 1.0
            else:
                for entry in range(indptr[dofs[row]], indptr[dofs[row] + 1]):
                    if number[indices[entry]] >= row:
                        values[at + place[number[indices[entry]]]] += data[entry]
            diagonal[row] = values[at + row - top]


@kernel
def factor(
    nodes: Supernodes, count: int, block: int, offsets: Ints, values: Floats, diagonal: Floats
) -> bool:
    """Eliminate the first `count` supernodes in place. False if a pivot is lost in round-off."""
    first, starts, columns = nodes
    owner = np.empty(first[-1], np.int64)
    for k in range(len(first) - 1):
        for j in range(first[k], first[k + 1]):
            owner[j] = k
    widest, at_once = _widest(starts), max(1, _UPDATE_ROWS // block)
    place, run = np.empty(widest, np.int64), np.empty(widest, np.int64)
    update = np.empty(at_once * block * widest * block)
    for k in range(count):
        own, size = first[k + 1] - first[k], starts[k + 1] - starts[k]
        rows, width, base = own * block, size * block, starts[k]
        factor_rows(values, offsets[k], rows, width, diagonal, first[k] * block)
        for r in range(rows):
            if values[offsets[k] + r * width + r] == 0.0:
                return False
        target = -1
        for top in range(own, size, at_once):
            end, rest = min(top + at_once, size), (size - top) * block
            height, at = (end - top) * block, offsets[k] + top * block
            for j in range(height * rest):
                update[uint64(j)] = 0.0
            left, right = (values, at, 1), (values, at, width)
            add_product((update, 0, rest), 1.0, left, width, right, height, rest, rows)
            for a in range(top, end):
                if owner[columns[base + a]] != target:
                    target = owner[columns[base + a]]
                    _locate(columns, base, a, size, starts[target], place, run)
                stride = (starts[target + 1] - starts[target]) * block
                for i in range(block):
                    to = offsets[target] + (place[a] * block + i) * stride
                    source, b = ((a - top) * block + i) * rest - top * block, a
                    while b < size:
                        into, length = to + place[b] * block, run[b] * block
                        add_scaled(values, into, -1.0, update, source + b * block, length)
                        b += run[b]
    return True


@inner_kernel
def _locate(
    columns: Ints, base: int, start: int, end: int, other: int, place: Ints, run: Ints
) -> None:
    """Where a pattern's columns stand in the one at `other`, and how many follow without a gap."""
    found = 0
    for a in range(start, end):
        while columns[other + found] != columns[base + a]:
            found += 1
        place[a] = found
    run[end - 1] = 1
    for a in range(end - 2, start - 1, -1):
        run[a] = run[a + 1] + 1 if place[a + 1] == place[a] + 1 else 1


@inner_kernel
def _widest(starts: Ints) -> int:
    widest = 0
    for k in range(len(starts) - 1):
        widest = max(widest, starts[k + 1] - starts[k])
    return widest


@kernel
def solve(
    nodes: Supernodes, count: int, block: int, offsets: Ints, values: Floats, x: Floats, loads: int
) -> None:
    """Solve in place for `(rows, loads)`, flat. Rows after `count` supernodes get zero."""
    first, starts, _ = nodes
    local, begin = np.empty(_widest(starts) * block * loads), 0
    for k in range(count):
        # One subdomain at a time, so that the way back finds its factor in the cache.
        if k == count - 1 or starts[k + 1] - starts[k] == first[k + 1] - first[k]:
            _forward(nodes, begin, k + 1, block, offsets, values, x, loads, local)
            for j in range(first[count] * block * loads, len(x)):
                x[j] = 0.0
            _backward(nodes, begin, k + 1, block, offsets, values, x, loads, local)
            begin = k + 1
    for j in range(first[count] * block * loads, len(x)):
        x[j] = 0.0


@inner_kernel
def _forward(
    nodes: Supernodes,
    begin: int,
    stop: int,
    block: int,
    offsets: Ints,
    values: Floats,
    x: Floats,
    loads: int,
    local: Floats,
) -> None:
    first, starts, columns = nodes
    for k in range(begin, stop):
        rows, width = (first[k + 1] - first[k]) * block, (starts[k + 1] - starts[k]) * block
        own = first[k] * block * loads
        for j in range(width * loads):
            local[uint64(j)] = 0.0
        for top in range(0, rows, _STRIP):
            end = min(top + _STRIP, rows)
            for c in range(loads):
                for r in range(top, end):
                    at, value = offsets[k] + r, x[own + r * loads + c] + local[c * width + r]
                    for s in range(top, r):
                        value -= values[uint64(at + s * width)] * x[uint64(own + s * loads + c)]
                    x[own + r * loads + c] = value * values[at + r * width]
            solved, strip = (
                (x, own + top * loads, 1),
                (values, offsets[k] + top * width + end, width),
            )
            add_product(
                (local, end, width), -1.0, solved, loads, strip, loads, width - end, end - top
            )
        for a in range(rows // block, width // block):
            to = columns[starts[k] + a] * block * loads
            for i in range(block):
                for c in range(loads):
                    x[uint64(to + i * loads + c)] += local[uint64(c * width + a * block + i)]


@inner_kernel
def _backward(
    nodes: Supernodes,
    begin: int,
    stop: int,
    block: int,
    offsets: Ints,
    values: Floats,
    x: Floats,
    loads: int,
    local: Floats,
) -> None:
    (first, starts, columns), length = nodes, block * loads
    for k in range(stop - 1, begin - 1, -1):
        rows, width = (first[k + 1] - first[k]) * block, (starts[k + 1] - starts[k]) * block
        for a in range(width // block):
            at = columns[starts[k] + a] * length
            for j in range(length):
                local[uint64(a * length + j)] = x[uint64(at + j)]
        for end in range(rows, 0, -_STRIP):
            top = max(end - _STRIP, 0)
            strip, known = (
                (values, offsets[k] + top * width + end, width),
                (local, end * loads, loads),
            )
            add_product(
                (local, top * loads, loads), -1.0, strip, 1, known, end - top, loads, width - end
            )
            for r in range(end - 1, top - 1, -1):
                at = offsets[k] + r * width
                for c in range(loads):
                    value = local[r * loads + c]
                    for s in range(r + 1, end):
                        value -= values[uint64(at + s)] * local[uint64(s * loads + c)]
                    local[r * loads + c] = value * values[at + r]
        for j in range(rows * loads):
            x[uint64(first[k] * length + j)] = local[uint64(j)]
