"""The decorator of the compiled loops, which are cached on disk."""

from numba import njit

kernel = njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz", "arcp"})
