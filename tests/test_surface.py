"""What is public stays for good, and imports point one way."""

import ast
import importlib
import inspect
import re
from pathlib import Path

import torch_rpd

PACKAGE = Path(torch_rpd.__file__).parent
TESTS = Path(__file__).parent
NAMES = [
    "",
    ".admm",
    ".cvxpy",
    ".distributed",
    ".estimators",
    ".functions",
    ".gaps",
    ".layers",
    ".losses",
    ".operators",
    ".schedules",
]
MODULES = [importlib.import_module(f"torch_rpd{name}") for name in NAMES]
# They are returned, and never built by a user.
RESULTS = ("Solution", "Result")
FOREIGN = ("extra_repr", "get_extra_state", "set_extra_state", "set_fit_request", "set_score_request")

# A part may import only from the lines above its own.
LEVELS = [
    "_native",
    "_formulas",
    "_rules",
    "_cpu",
    "_support",
    "operators",
    "functions",
    "_problem",
    "schedules",
    "_kernels",
    "_torch",
    "_implicit",
    "_unrolled",
    "_solver",
    "layers estimators cvxpy distributed admm gaps losses",
    "__init__ precompile",
]


def signature(function):
    plain = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return str(inspect.Signature(plain))


def public_lines():
    for module in MODULES:
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(thing):
                continue
            if not inspect.isclass(thing):
                yield path + signature(thing)
                continue
            own = [cls for cls in thing.__mro__ if cls.__module__.startswith("torch_rpd")]
            is_built = name not in RESULTS and any("__init__" in vars(cls) or "__new__" in vars(cls) for cls in own)
            yield path + (signature(thing) if is_built else "")
            for member in sorted({key for cls in own for key in vars(cls) if key[0] != "_" and key not in FOREIGN}):
                value = getattr(thing, member)
                yield f"{path}.{member}" + (signature(value) if callable(value) else "")


def test_names_and_signatures_are_those_on_record():
    """Add to the record with `python -m tests.test_surface`. A line in it may only gain an optional argument."""
    assert list(public_lines()) == (TESTS / "fixtures/surface.txt").read_text().splitlines()


def test_nothing_is_exported_by_accident():
    for module in MODULES:
        assert {name for name in vars(module) if name[0] != "_"} - {"cvxpy", "estimators", "precompile"} == set(
            module.__all__
        )
    files = {path.stem for path in PACKAGE.iterdir() if path.name[0] != "_"}
    assert files == {name[1:] for name in NAMES[1:]} | {"py", "precompile"} and (PACKAGE / "py.typed").exists()


def test_the_reference_lists_every_public_name():
    words = set(re.findall(r"`(\w+)", (TESTS.parent / "docs/api.md").read_text(encoding="utf-8")))
    names = {name for module in MODULES for name in module.__all__ if not inspect.ismodule(getattr(module, name))}
    assert names - words == set()


def imported_parts(path):
    parts = path.relative_to(PACKAGE).parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == len(parts):
            yield from [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]


def test_one_file_has_all_uses_of_torchs_private_names():
    users = [
        p.name for p in PACKAGE.rglob("*.py") if re.search(r"\btorch(\.\w+)*\._[A-Za-z]", p.read_text(encoding="utf-8"))
    ]
    assert users == ["internals.py"]


def test_imports_point_one_way():
    level = {name: index for index, line in enumerate(LEVELS) for name in line.split()}
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).with_suffix("").parts[0]
        assert [part for part in imported_parts(path) if part != own and level[part] >= level[own]] == [], path


if __name__ == "__main__":
    (TESTS / "fixtures/surface.txt").write_text("".join(f"{line}\n" for line in public_lines()))
