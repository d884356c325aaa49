"""The solver behind `layers.QP`: ADMM on the engine, with a polish and gradients from the KKT system."""
