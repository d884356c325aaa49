"""The general polish: a semismooth Newton method on any problem's optimality conditions, and its derivative."""
