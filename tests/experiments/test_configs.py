import dataclasses
import json
from pathlib import Path

import pytest
import yaml

from experiments.common.output import plain
from experiments.common.runner import execute, resolve
from tests.released.stored import stored

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_short_form_runs_with_no_data(path, tmp_path, monkeypatch):
    monkeypatch.delenv("TORCH_ADMM_DATA", raising=False)
    assert "short" in yaml.safe_load(path.read_text(encoding="utf-8"))
    words = ["--short", "--output", str(tmp_path), "--progress", "false"]
    results = execute(path, words)
    assert len(results) > 1
    assert json.loads((tmp_path / "results.json").read_text()) == results
    assert resolve(tmp_path / "config.yaml") == resolve(path, words)
    assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("key", list(stored("configs.json")), ids=", ".join)
def test_a_released_config_and_the_one_that_its_run_wrote_mean_what_they_meant(key, tmp_path):
    saved, path = stored("configs.json")[key], tmp_path / key[1]
    for text in (yaml.safe_dump(saved["filled"]), saved["text"]):
        path.write_text(text, encoding="utf-8")
        name, config = resolve(path)
        assert holds({"experiment": name, **plain(dataclasses.asdict(config))}, saved["filled"])
    assert resolve(path, ["--short"])[0] == name


def holds(now, then):
    """Whether the values are the same, but for keys that are new."""
    return all(key in now and holds(now[key], then[key]) for key in then) if isinstance(then, dict) else now == then
