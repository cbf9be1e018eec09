"""Every script in examples/ runs with --quick."""

import re
import runpy
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_rpd import _kernels

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    """Runs a script in an empty folder and returns what it printed. In this process, torch is already imported."""

    def run(script):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
        with torch.random.fork_rng(devices=[]):
            runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py") if path.name != "quickstart.py"))
def test_an_example_runs_and_prints_numbers(name, run_example):
    printed = run_example(EXAMPLES / name)
    assert re.search(r"\d", printed) and not re.search(r"\bnan\b", printed)


def test_the_quickstart_learns_on_the_kernels_and_leaves_a_run(run_example, tmp_path, monkeypatch):
    loaded, load = set(), _kernels.load
    monkeypatch.setattr(_kernels, "load", lambda name: loaded.add(name) or load(name))
    rows = re.findall(r"([\d.]+)% +(\S+)", run_example(EXAMPLES / "quickstart.py"))
    (before, _), (_, default_gap), (after, learned_gap) = [map(float, row) for row in rows]
    assert before < 30 and after > 85 and learned_gap < default_gap
    assert loaded == {"numba"}
    (folder,) = tmp_path.glob("runs/quickstart/*/after, learned steps")
    assert EventAccumulator(str(folder)).Reload().Scalars("rpd/gap")[-1].value == pytest.approx(learned_gap, rel=0.06)
