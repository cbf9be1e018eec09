"""Large fits whose rows are spread over processes."""

import pytest
import torch
from distributed_helpers import on_ranks
from torch.testing import assert_close

import torch_rpd as rpd
from tests.fits.test_products import embeddings
from torch_rpd import functions as fn
from torch_rpd._torch.backend import TorchBackend
from torch_rpd.distributed import _rounds
from torch_rpd.operators import MatrixProduct

X, LABELS = (torch.tensor(v) for v in embeddings(900, 8, 4))
X, PENALISED = torch.nn.functional.pad(X, (0, 1), value=1), (torch.arange(36) < 32).double()
# The rows are sorted, so the last shard has only one class.
SHARDS = [slice(0, 897), slice(897, 897), slice(897, 900)]


def probe(rows, h):
    return rpd.Problem(MatrixProduct(X[rows], 4), fn.CrossEntropy(LABELS[rows]), h)


def spread(h, **options):
    found = on_ranks(
        3, lambda k, group: rpd.distributed.solve(probe(SHARDS[k], h), group=group, timeout=20, **options), True
    )
    for outcome in found:
        if isinstance(outcome, Exception):
            raise outcome
    return found


def test_a_multinomial_fit_on_uneven_shards_has_the_certificate_of_the_whole():
    h, epochs = fn.SquaredL2(0.1 * PENALISED), 15
    found, whole = spread(h), probe(slice(None), h)
    optimum = rpd.solve(whole, tol=1e-9).objective
    assert found[0].objective - optimum <= found[0].gap <= 1e-4 * optimum * 1.001 and found[0].epochs <= epochs
    assert all([torch.equal(own.x, found[0].x) for own in found])
    assert_close(
        rpd.Solution(whole._lower(), found[0].x, torch.cat([own.y for own in found])).objective, found[0].objective
    )


@pytest.mark.filterwarnings("ignore::torch_rpd.AccuracyWarning")
def test_a_multinomial_fit_resumes_from_its_checkpoint(tmp_path):
    h, options = fn.SquaredL2(0.1 * PENALISED), {"checkpoint": tmp_path, "checkpoint_every": 1e-9}
    cut, fresh = spread(h, max_epochs=6, tol=1e-5, **options)[0], spread(h, tol=1e-5)[0]
    resumed = spread(h, tol=1e-5, **options)[0]
    assert cut.status == "max_epochs" and resumed.status == "converged"
    assert resumed.epochs - cut.epochs < fresh.epochs
    assert_close(resumed.objective, fresh.objective, rtol=1e-5, atol=0)


def test_a_large_svm_is_measured_less_often_than_it_takes_epochs(monkeypatch):
    torch.manual_seed(0)
    A, measured, measure = torch.randn(20_000, 20).double() / 20**0.5, [], TorchBackend._measure
    problem = rpd.Problem(A, fn.Hinge((A.sum(1) + 0.5 * torch.randn(20_000)).sign()), fn.SquaredL2())
    monkeypatch.setattr(_rounds, "_DEAR_CHECKS", 0)
    monkeypatch.setattr(_rounds, "_TRIVIAL_GRAM", 0)
    monkeypatch.setattr(TorchBackend, "_measure", lambda *arguments: measured.append(1) or measure(*arguments))
    solution = rpd.distributed.solve(problem)
    assert_close(solution.objective, rpd.solve(problem, tol=1e-7).objective, rtol=1e-4, atol=0)
    assert len(measured) < solution.epochs <= 15
