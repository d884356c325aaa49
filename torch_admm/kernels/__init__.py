"""Numba code for a CPU, from the `fast` extra, and Triton code in `cuda`. Each kernel stands in for torch code."""
