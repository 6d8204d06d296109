"""Importing this loads all that Numba needs for a first compile."""

import numba

numba.njit(lambda: 0)()
