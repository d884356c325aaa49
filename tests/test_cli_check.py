"""The `check` command."""

import itertools

import pytest

from torch_admm import layers
from torch_admm._app import check
from torch_admm.cli import main


def test_every_layer_is_checked_and_agrees_with_itself(capsys):
    assert main(["check", "--device", "cpu"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert {line.split()[0] for line in lines if line.endswith(" ok")} >= set(layers.__all__)


@pytest.mark.parametrize("word", ["DIFFERS", "FAILS"])
def test_a_device_that_is_wrong_or_raises_is_reported(word, monkeypatch, capsys):
    calls, real, first = itertools.count(), check._both_passes, next(check._cases())

    def faulty(case, device):
        seconds, output, gradient = real(case, device)
        if next(calls) and word == "FAILS":
            raise RuntimeError("no such kernel")
        return seconds, output * (1 + 0.02 * next(calls)), gradient

    monkeypatch.setattr(check, "_both_passes", faulty)
    monkeypatch.setattr(check, "_cases", lambda: [first])
    assert main(["check", "--device", "cpu"]) == 1
    assert word in capsys.readouterr().out
