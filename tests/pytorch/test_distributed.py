"""Two gloo processes under torchrun, which meet through files and talk on loopback, against one process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_admm as ta
from tests.pytorch import ranks
from tests.pytorch.table import close
from torch_admm import functions as fn
from torch_admm.distributed import ConsensusADMM

ROOT, ALL = Path(__file__).parents[2], slice(None)
pytestmark = pytest.mark.skipif(not torch.distributed.is_available(), reason="needs torch.distributed")


def torchrun(folder, *program):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    env = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1"}
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    meeting = ["--rdzv-backend=c10d", "--rdzv-conf=store_type=file", f"--rdzv-endpoint={folder}/rendezvous"]
    run = subprocess.run(
        [*launcher, *meeting, *program], cwd=ROOT, env=env, capture_output=True, text=True, timeout=600
    )
    assert run.returncode == 0, run.stderr


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torchrun(folder, "-m", "tests.pytorch.ranks", str(folder))
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("name", [*ranks.FITS, "empty"])
def test_uneven_shards_give_the_result_and_gradients_of_one_process(found, name):
    single = ranks.fit(ALL, ta.DouglasRachford(tol=1e-11), **ranks.FITS.get(name, ({}, {}))[1])
    first, second = (own[name] for own in found)
    for key in ("x", "objective", "status", "iterations"):
        assert torch.equal(first[key], second[key])
    assert first["holds"] and second["holds"] and not first["status"].any()
    (dA0, db0, dw0), (dA1, db1, dw1) = first["slopes"], second["slopes"]
    close([first["x"], first["objective"]], [single["x"], single["objective"]], 1e-6)
    close([torch.cat([dA0, dA1]), torch.cat([db0, db1], 1), dw0, dw1], [*single["slopes"], single["slopes"][2]], 1e-5)


def test_a_network_across_ranks_has_the_gradients_of_its_transcription(found):
    (A, b), zero = ranks.data(), torch.zeros(3, dtype=torch.float64)
    penalty, log_factors = torch.tensor(2.0).double().requires_grad_(), zero.clone().requires_grad_()
    grams, pulls = (torch.stack([t[:, r] @ A[r] for r in ranks.SHARDS]) for t in (A.T, b))
    # Consensus ADMM as textbooks have it, with a multiplier y for each rank.
    x, y = torch.zeros(3, 4).double(), torch.zeros(2, 3, 4).double()
    for beta in penalty * log_factors.exp():
        u = torch.linalg.solve(grams + beta * torch.eye(4), pulls + beta * x - y, left=False)
        y = y + beta * (u - x)
        mean = (u + y / beta).mean(0)
        x = mean.sign() * (mean.abs() - 0.8 / (2 * beta)).relu()
    for own in found:
        close(
            own["network"][:3], [x, *torch.autograd.grad(x.square().sum(), [penalty, log_factors], retain_graph=True)]
        )
    close(found[0]["network"][3], found[1]["network"][3], 0)


def test_an_iteration_is_one_all_reduce_of_x_and_six_numbers(found):
    sizes, iterations = found[0]["messages"]
    # Two before the first iteration. After the last come two for the verdict, and the objective.
    assert iterations > 10 and sizes[2:-3] == [4 + 6] * iterations


def test_a_nan_on_one_rank_fails_its_sample_on_both_and_no_other(found):
    for x, status in (own["nan"] for own in found):
        assert status.tolist() == [0, ta.Status.NON_FINITE, 0] and x[1].isnan().all()
        close(x[::2], found[0]["lasso"]["x"][::2], 1e-4)


def test_a_warm_start_is_quick_and_notices_a_new_weight(found):
    (A, b), (cold, warm, x) = ranks.data(), found[0]["warm"]
    assert (warm < cold).all()
    close(x, ta.layers.Lasso(A, 2.0)(b), 1e-4)


def test_ddp_averages_the_gradient_of_a_lasso(found):
    assert [float(own["ddp"]) for own in found] == pytest.approx([-1, -1], abs=1e-9)


def test_training_under_ddp_is_training_on_the_whole_batch(found):
    _, b = ranks.data()
    for own in found:
        close(own["trained"], ranks.train(ranks.trainee(), b[:2]), 1e-6)


def test_ranks_that_disagree_all_say_on_what(found):
    for own in found:
        assert own["batches differ"].startswith("ValueError: All ranks must agree on the shape")
        assert own["options differ"].startswith("ValueError: All ranks must agree on the options")


@pytest.mark.parametrize("fate", ["dead", "silent"])
def test_a_lost_rank_is_an_error_on_the_other(found, fate):
    assert found[0][fate].startswith("SolverError: Another rank died, timed out")


def test_the_example_config_runs_on_two_ranks(tmp_path):
    pytest.importorskip("experiments.common.runner")
    options = ["--short", "--output", str(tmp_path), "--init_method", f"file://{tmp_path}/store"]
    torchrun(tmp_path, "-m", "experiments", "configs/consensus.yaml", *options)
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["ranks"] == 2 and results["error_of_x"] < 1e-6
    assert results["gradient"] == pytest.approx(results["gradient_on_one_process"], rel=1e-5)


def test_misuse_is_named(monkeypatch):
    problem = ta.Composite(fn.SquaredL2(center=torch.ones(1, 2)), fn.L1(0.5))
    with pytest.raises(ValueError, match="no acceleration"):
        ConsensusADMM(acceleration="anderson")
    with pytest.raises(ValueError, match="no operator"):
        ConsensusADMM()(ta.Composite(problem.f, problem.g, torch.eye(2)))
    with pytest.raises(RuntimeError, match="plain autograd"):
        torch.func.vmap(ta.layers.Lasso(torch.eye(2), 0.5, solver=ConsensusADMM()))(torch.ones(3, 2))
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(RuntimeError, match="init_process_group"):
        ConsensusADMM()(problem)
