"""The standard form of a problem, with its equilibration, its certificates, the verdict and the derivative."""
