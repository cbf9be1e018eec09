"""The layer benchmark's references agree with the layers, and it tells accurate from inaccurate."""

import pytest
import torch

from experiments.benchmarks import layer
from experiments.benchmarks.layer_peers import Setting, plain_projection
from experiments.benchmarks.layer_search import Reference, fastest, forward_and_backward
from experiments.benchmarks.layer_workloads import ROWS, workload


@pytest.mark.parametrize("row", ROWS)
def test_a_layer_matches_the_exact_reference(row):
    work = workload(row, quick=True)
    reference, inputs = Reference(work), [v.double() for v in work.inputs]
    errors = reference.errors(*forward_and_backward(work.ours(tol=1e-11), inputs, reference.incoming))
    assert errors.worst < 1e-5 and (errors.shared or 0) < 1e-5


def test_the_search_passes_over_inaccurate_settings():
    def setting(epochs):
        return Setting(f"{epochs}", torch.float64, lambda: lambda *inputs: plain_projection(*inputs, epochs))

    reference, cpu = Reference(workload("single", quick=True)), torch.device("cpu")
    assert not fastest([[setting(1)]], reference, cpu, 0, 60).is_accurate
    found = fastest([[setting(1), setting(100), setting(200)]], reference, cpu, 0, 60)
    assert found.is_accurate and found.setting == "100"


def test_the_report_runs_without_peers(capsys):
    layer.main(["--quick", "--peers", "--tables", "agreement"])
    (row,) = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| exact KKT")]
    errors = [float(cell) for cell in row.split("|")[2:-1]]
    assert len(errors) == 7 and max(errors) < 1e-4
