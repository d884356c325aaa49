"""Solves with H + AᵀWA: by a transform, by dense or sparse factors, or by conjugate gradients."""
