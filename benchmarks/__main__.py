"""Runs the benchmarks, and prints their tables."""

import argparse
import importlib

import torch

NAMES: list[str] = [
    "differential",
    "problems",
    "large",
    "qp",
    "maros_meszaros",
    "sparse_qp",
    "variation",
    "imaging",
    "regression",
    "calls",
    "costs",
    "launches",
    "nonconvex",
    "spectral",
    "robust_pca",
    "nmf",
    "hien_nmf",
    "unrolled",
    "stated",
    "special_paths",
    "growth",
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument("--device", type=torch.device, default="cpu")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in NAMES]:
        parser.error(f"no benchmark is called {unknown[0]}; choose from {', '.join(NAMES)}")
    print(f"torch {torch.__version__}, {arguments.device}, {torch.get_num_threads()} threads\n")
    for name in arguments.names or NAMES:
        try:
            for table in importlib.import_module(f"benchmarks.{name}").run(arguments.device):
                print(table, flush=True)
        except FileNotFoundError as error:
            print(f"Skipped {name}: {error}\n")


if __name__ == "__main__":
    main()
