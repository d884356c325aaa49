"""Numba code for a CPU. Each kernel stands in for torch code, and importing one needs the `fast` extra."""
