"""A Numba kernel that solves strictly convex programs on a CPU, one sample at a time, while each is in the cache.

Only `operators` is for use from outside, and importing it needs the `fast` extra. Numba's cache notices an edit only
to the file of the function that Python calls, so touch `samples.py` after editing another.
"""
