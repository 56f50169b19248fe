"""Array types and small array algorithms."""

from collections.abc import Iterator

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

type Floats = npt.NDArray[np.floating]
type Ints = npt.NDArray[np.integer]
type Bools = npt.NDArray[np.bool_]

EPS = float(np.finfo(np.float64).eps)


def row_codes(rows: Ints) -> Ints:
    """One integer per row of a non-negative table, ordered as the rows are."""
    if rows.ndim == 1:
        return rows
    codes = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        span = int(column.max(initial=0)) + 1
        if (int(codes.max(initial=0)) + 1) * span >= 2**62:
            codes = np.unique(codes, return_inverse=True)[1]
            column = np.unique(column, return_inverse=True)[1]
            span = int(column.max(initial=0)) + 1
        codes = codes * span + column
    return codes


def unique_rows(rows: Ints) -> tuple[Ints, Ints]:
    """The first position of each distinct row, and each row's number among the distinct ones."""
    _, first, inverse = np.unique(row_codes(rows), return_index=True, return_inverse=True)
    return first, inverse


def sum_by(index: Ints, values: Floats, size: int) -> Floats:
    """Add the rows of `values` into `size` rows, row `i` going to `index[i]`."""
    count = len(index)
    adder = sp.csc_array((np.ones(count), index, np.arange(count + 1)), shape=(size, count))
    flat = values.reshape(count, int(np.prod(values.shape[1:])))
    return (adder @ flat).reshape(size, *values.shape[1:])


def components(size: int, left: Ints, right: Ints) -> tuple[int, Ints]:
    """Count and label the connected components of the graph with edges `(left[i], right[i])`."""
    graph = sp.coo_array((np.ones(len(left), dtype=bool), (left, right)), shape=(size, size))
    count, labels = connected_components(graph, directed=False)
    return int(count), labels.astype(np.int64)


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The concatenation of `arange(start, start + count)` over all pairs."""
    ends = np.cumsum(counts)
    return np.repeat(starts - ends + counts, counts) + np.arange(counts.sum())


def chunks(count: int, floats_per_item: int, budget: int = 2**19) -> Iterator[slice]:
    """Slices of `range(count)` whose work arrays hold about `budget` numbers each."""
    step = max(1, budget // max(1, floats_per_item))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient, and zero where the denominator is zero."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


def pairwise_sum(values: Floats) -> Floats:
    """The sum along the first axis, whose round-off grows only with the logarithm."""
    return np.ascontiguousarray(np.moveaxis(values, 0, -1)).sum(axis=-1)


def largest(field: Floats) -> Floats:
    """The largest magnitude in each cell and column of `(cells, columns, components, nodes)`."""
    # NumPy reduces short trailing axes slowly.
    result = np.zeros(field.shape[:2])
    for part in chunks(len(field), int(np.prod(field.shape[1:])), budget=2**16):
        result[part] = np.abs(field[part].transpose(2, 3, 0, 1), order="C").max(axis=(0, 1))
    return result
