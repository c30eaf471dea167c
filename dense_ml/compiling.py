"""How inner loops are compiled: cached on disk, and free of the interpreter's lock."""

from numba import njit

compiled = njit(cache=True, nogil=True, no_cfunc_wrapper=True, fastmath={"reassoc", "contract"}, error_model="numpy")
