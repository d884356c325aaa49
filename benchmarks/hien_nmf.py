"""Table 2 of Hien, Phan and Gillis (2022) at 500 × 200: the objective after the paper's 15 s."""

from collections.abc import Iterator

import numpy as np
import torch

from benchmarks.harness import Table
from experiments import factorisation

SECONDS = 15
PUBLISHED: dict[factorisation.Method, str] = {"iADMM": "16.44", "TITAN": "17.75"}


def run(device: torch.device) -> Iterator[Table]:
    # The data and the starts of configs/hien_nmf.yaml.
    config = factorisation.Config(seconds=SECONDS, iterations=10**6, interval=500, device=str(device))
    generator = config.generator()
    X, _ = (torch.matmul(*factorisation.uniform(shape, config, generator)) for shape in config.shapes)
    starts = [factorisation.uniform(X.shape, config, generator) for _ in range(config.starts)]
    title = f"NMF of 500 × 200 at rank {config.rank}, float64: the mean of {len(starts)} runs of {SECONDS} s"
    table = Table(title, ["method", "iterations", "objective", "its range", "the paper's"])
    for method, published in PUBLISHED.items():
        # A process's first calls load code.
        factorisation.trace(method, X, starts[0], factorisation.Config(iterations=2, interval=1))
        counts, _, values = np.array([factorisation.trace(method, X, start, config)[-1] for start in starts]).T
        spread = f"{values.min():.2f} to {values.max():.2f}"
        table.rows.append([method, f"{counts.mean():,.0f}", f"{values.mean():.2f}", spread, published])
    yield table
