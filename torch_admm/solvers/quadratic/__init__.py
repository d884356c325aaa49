"""Quadratic programs as `layers.QP` states them, and the dense active-set method."""
