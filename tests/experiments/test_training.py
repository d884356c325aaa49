import struct
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from experiments import deblurring, sudoku
from experiments.common import InputError
from experiments.common.runner import execute
from experiments.common.training import Training, train
from torch_admm import operators as op

CONFIGS = Path(__file__).parents[2] / "configs"


def fit(folder, interrupt=None, scores=None, **settings):
    config = Training(**{"steps": 12, "validate_every": 4, "output": str(folder), "progress": False, **settings})
    torch.manual_seed(0)
    model, calls, seen = nn.Sequential(nn.Dropout(0.3), nn.BatchNorm1d(3), nn.Linear(3, 1)), [], []

    def loss(generator):
        calls.append(0)
        if len(calls) == interrupt:
            raise KeyboardInterrupt
        x = torch.randn(8, 3, generator=generator)
        return (model(x) - x[:, :1]).square().mean()

    def validate():
        seen.append(model[2].weight.clone())
        return scores[len(seen) - 1] if scores else -(model(torch.eye(3)) - torch.eye(3)[:, :1]).square().sum()

    return train("model", model, config, loss, validate), model, len(calls), seen


def test_interrupted_run_resumes_to_the_same_result(tmp_path):
    whole, expected, *_ = fit(tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        fit(tmp_path / "cut", interrupt=7)
    record, model, steps, _ = fit(tmp_path / "cut")
    assert steps == 8
    assert record | {"cpu_seconds": 0} == whole | {"cpu_seconds": 0}
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=0)


def test_interrupt_while_saving_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    save = torch.save

    def cut_short(content, path):
        save(content, path)
        if content["steps"][-1] == 8:
            path.write_bytes(path.read_bytes()[:100])
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(torch, "save", cut_short)
        fit(tmp_path)
    assert fit(tmp_path)[2] == 8


def test_weights_that_validated_best_are_kept(tmp_path):
    _, model, _, seen = fit(tmp_path, scores=[0.0, 2.0, 1.0])
    assert torch.equal(model[2].weight, seen[1])


def test_checkpoint_of_another_run_is_neither_used_nor_lost(tmp_path):
    fit(tmp_path)
    saved = (tmp_path / "model.pt").read_bytes()
    with pytest.raises(InputError, match="seed=0, not 1"):
        fit(tmp_path, seed=1)
    assert (tmp_path / "model.pt").read_bytes() == saved
    for damaged in (saved[:100], b"", b"hello"):
        (tmp_path / "model.pt").write_bytes(damaged)
        with pytest.raises(InputError, match="not a checkpoint"):
            fit(tmp_path)
    assert fit(tmp_path, resume=False)[2] == 12


@pytest.mark.parametrize("knots", [[[5, 1.0], [2, 0.5]], [[2]], [[2, 3.0]], [[12, 1.0]]])
def test_bad_knots(tmp_path, knots):
    with pytest.raises(InputError, match="knots"):
        fit(tmp_path, knots=knots)


def test_made_up_sudoku_is_sudoku():
    assert len(sudoku._all_solutions()) == 288
    puzzles, solutions = (part.view(-1, 4, 4, 4) for part in sudoku.made_up(20, torch.Generator().manual_seed(0)))
    assert (puzzles <= solutions).all()
    assert puzzles.sum((1, 2, 3)).min() >= 4
    for sums in (solutions.sum(1), solutions.sum(2), solutions.view(-1, 2, 2, 2, 2, 4).sum((2, 4))):
        assert (sums == 1).all()


def test_sudoku_test_set_leaves_out_the_training_puzzles(data_dir):
    puzzles = sudoku.boards(sudoku.Config(data=str(data_dir / "sudoku4")))[0]
    assert len(puzzles[9000:].unique(dim=0)) - len(sudoku.unseen(puzzles[9000:], puzzles[:9000])) == 72


def test_padded_kernels_blur_as_the_given_ones(tmp_path):
    given = [torch.rand(shape) for shape in ((3, 3), (2, 5), (6, 4))]
    np.savez(tmp_path / "kernels.npz", *(kernel.numpy() for kernel in given))
    x = torch.rand(1, 9, 9)
    for kernel, padded in zip(given, deblurring.load_kernels(str(tmp_path), Training()), strict=True):
        torch.testing.assert_close(op.Convolution(padded, (9, 9))(x), op.Convolution(kernel / kernel.sum(), (9, 9))(x))


def test_torchvision_data_set_by_name(tmp_path):
    def classify(name):
        words = ["--short", "--dataset", name, "--data", str(tmp_path), "--output", str(tmp_path / "out")]
        return execute(CONFIGS / "classification.yaml", [*words, "--progress", "false"])

    with pytest.raises(InputError, match="such as MNIST"):
        classify("MNSIT")
    with pytest.raises(InputError, match="--download true"):
        classify("MNIST")
    raw = tmp_path / "MNIST" / "raw"
    raw.mkdir(parents=True)
    for part in ("train", "t10k"):
        (raw / f"{part}-images-idx3-ubyte").write_bytes(struct.pack(">4i", 2051, 20, 3, 3) + bytes(range(180)))
        (raw / f"{part}-labels-idx1-ubyte").write_bytes(struct.pack(">2i", 2049, 20) + bytes([3, 7] * 10))
    results = classify("mnist")
    assert results["test_images"] == 4
    assert results["with_layer"]["parameters"] > results["plain"]["parameters"]
