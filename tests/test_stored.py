"""The pickles of earlier releases load and behave as they did, and today's use the public names."""

import copy
import functools
import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import stored_cases
import torch

import torch_rpd as rpd
from tests.test_surface import MODULES

ROOT = Path(__file__).parents[1]
FOLDERS = {number: ROOT / f"tests/fixtures/pickles_format_{number}" for number in (1, 2)}
RECORDS = {number: torch.load(folder / "outputs.pt", weights_only=True) for number, folder in FOLDERS.items()}
FOLDER, RECORD = FOLDERS[1], RECORDS[1]
CASES = [(group, name) for group, outputs in RECORD["outputs"].items() for name in outputs]
CLASSES = [(m, name) for m in MODULES for name in m.__all__ if inspect.isclass(getattr(m, name))]
# The same steps agree to rounding. A solver may take other steps, and tol bounds the square of its error in x.
SAME_STEPS, TIGHT_TOL, DEFAULT_TOL = 1e-12, 3e-5, 2e-2

load = functools.cache(stored_cases.load)


def assert_same(found, expected, tolerance):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for key in expected:
            assert_same(found[key], expected[key], TIGHT_TOL if key == "solved" else tolerance)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair, tolerance)
    elif isinstance(expected, torch.Tensor):
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)
    else:
        assert found == expected


def tolerance_of(group, name):
    if group == "layers" and "epochs" not in name:
        return DEFAULT_TOL if "default" in name else TIGHT_TOL
    return TIGHT_TOL if (group, name) == ("unrolled", "implicit") else SAME_STEPS


@pytest.mark.parametrize(("group", "name"), CASES)
@pytest.mark.parametrize("number", FOLDERS)
def test_a_stored_object_gives_its_stored_outputs(number, group, name):
    found = stored_cases.outputs(group, name, load(FOLDERS[number], group)[name], RECORDS[number]["data"])
    assert_same(found, RECORDS[number]["outputs"][group][name], tolerance_of(group, name))


def test_loaded_objects_can_be_copied_and_stored_again():
    for group, name in ("solutions", "concat-layer"), ("others", "multi_block"), ("unrolled", "learned_everything"):
        thing = stored_cases.load(FOLDER, group)[name]
        for twin in copy.deepcopy(thing), pickle.loads(pickle.dumps(thing)):
            found = stored_cases.outputs(group, name, twin, RECORD["data"])
            assert_same(found, RECORD["outputs"][group][name], SAME_STEPS)


def test_old_names_resolve_in_a_new_process_and_cost_no_imports():
    script = """
import pickle, sys
import torch_rpd
print(sorted({"numba", "sklearn"} & set(sys.modules)))
from torch_rpd._support.pickles import PRIVATE
names = [f"torch_rpd.{name}".rpartition(".") for name in PRIVATE]
print(all(isinstance(pickle.loads(f"c{module}\\n{name}\\n.".encode()), type) for module, _, name in names))
sys.path.append("tests/helpers")
import pathlib, stored_cases
print(sum(len(stored_cases.load(pathlib.Path(sys.argv[1]), group)) for group in stored_cases.FILES))
"""
    ran = subprocess.run([sys.executable, "-c", script, FOLDER], cwd=ROOT, capture_output=True, text=True)
    assert ran.stdout.split() == ["[]", "True", str(len(CASES))], ran.stderr


def test_a_name_that_never_existed_is_still_an_error():
    with pytest.raises(AttributeError, match="Missing"):
        pickle.loads(b"ctorch_rpd._layer\nMissing\n.")
    with pytest.raises(ModuleNotFoundError):
        pickle.loads(b"ctorch_rpd._missing\nProblem\n.")


def test_public_classes_pickle_under_their_public_names():
    found = [pickle.dumps(getattr(module, name), 0).decode().split()[:2] for module, name in CLASSES]
    assert found == [[f"c{module.__name__}", name] for module, name in CLASSES]


def test_a_layer_loads_with_weights_only_once_its_class_is_allowed(tmp_path):
    torch.save(rpd.layers.QPLayer(tol=1e-7), tmp_path / "layer.pt")
    with torch.serialization.safe_globals([rpd.layers.QPLayer]):
        assert torch.load(tmp_path / "layer.pt", weights_only=True).tol == 1e-7


def test_the_source_of_public_methods_is_found():
    methods = [v for m, name in CLASSES for v in vars(getattr(m, name)).values() if inspect.isfunction(v)]
    written = [v for v in map(inspect.unwrap, methods) if "torch_rpd" in Path(v.__code__.co_filename).parts]
    assert written and all(f"def {method.__name__}(" in inspect.getsource(method) for method in written)
