"""Triton code for a GPU. Each kernel stands in for one torch function, its twin, and importing one needs Triton."""
