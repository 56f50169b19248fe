"""Array algorithms, and dense algebra compiled by numba."""
