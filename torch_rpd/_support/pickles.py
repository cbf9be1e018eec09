"""The names under which classes are pickled, now and in earlier releases.

Names are relative to the package. tests/test_stored.py loads the earlier releases' pickles.
"""

import functools
import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]

# A module that once defined public names, and the public module that has them. These lines never change.
PUBLIC = {
    **dict.fromkeys(["_callbacks", "_checks", "_layer", "_problem", "_solution", "_solver.solve", "_training"], ""),
    "_admm": "admm",
    "_gaps": "gaps",
    "distributed._solve": "distributed",
    **{f"estimators._{name}": "estimators" for name in ("classifier", "regressor")},
    **{f"functions._{name}": "functions" for name in ("base", "combined", "groups", "losses", "penalties")},
    **{f"layers._{name}": "layers" for name in ("lasso", "projection", "qp", "svm", "tv")},
    **{f"operators._{name}": "operators" for name in ("base", "custom", "grids", "stack")},
    **{f"schedules._{name}": "schedules" for name in ("blockwise", "conditions", "distances", "learned", "paper")},
}

# The stored name of a private class, and its name today. Change or add a line when such a class moves.
PRIVATE = {
    "_blocks.Blocks": "_formulas.blocks.Blocks",
    "_support.blocks.Blocks": "_formulas.blocks.Blocks",
    "_certificate.Certificate": "_formulas.certificate.Certificate",
    "_problem.certificate.Certificate": "_formulas.certificate.Certificate",
    "_problem.Saddle": "_problem.problem.Saddle",
    "_solution.Verdict": "_problem.solution.Verdict",
    "_terms.base.Dual": "functions._terms.Dual",
    "_terms.combined.Stack": "functions._terms.Stack",
    "_terms.combined.Tilted": "functions._terms.Tilted",
    "_terms.entropic.LogisticDual": "functions._logistic.LogisticDual",
    "_terms.entropic.PoissonDual": "functions._poisson.PoissonDual",
    "_terms.entropic.SoftmaxDual": "functions._cross_entropy.SoftmaxDual",
    "_terms.family.Family": "functions._terms.Family",
    "_terms.sets.BallSet": "functions._ball.BallSet",
    "_terms.sets.SimplexSet": "functions._simplex.SimplexSet",
    "_terms.user.UserTerm": "functions._terms.UserTerm",
}

_OLD_MODULES = {f"{_PACKAGE}.{name}" for name in [*PUBLIC, *[name.rpartition(".")[0] for name in PRIVATE]]}


def renamed(state: dict[str, Any], **names: str) -> dict[str, Any]:
    """The attributes of a pickled object under today's names, given as old="new"."""
    return {names.get(name, name): value for name, value in state.items()}


def _import(module: str) -> ModuleType:
    return importlib.import_module(f".{module}", _PACKAGE)


def _find(module: str, name: str) -> Any:
    old = module.removeprefix(f"{_PACKAGE}.")
    if f"{old}.{name}" in PRIVATE:
        home, _, name = PRIVATE[f"{old}.{name}"].rpartition(".")
        return getattr(_import(home), name)
    if old in PUBLIC and not name.startswith("_") and name in _import(PUBLIC[old]).__all__:
        return getattr(_import(PUBLIC[old]), name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _forward(module: ModuleType) -> None:
    vars(module)["__getattr__"] = functools.partial(_find, module.__name__)


class _RemovedModules:
    """Imports the modules that are gone. It is the last finder, so that it hides no file."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name == _PACKAGE or not any(f"{old}.".startswith(f"{name}.") for old in _OLD_MODULES):
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        _forward(module)


sys.meta_path.append(_RemovedModules())


def publish(name: str) -> None:
    """Have the classes of a public module, and of those that it exports, pickle under their public names.

    Old modules that still exist, and are imported by now, also learn where their classes went.
    """
    module = sys.modules[name]
    for thing in [getattr(module, public) for public in module.__all__]:
        if isinstance(thing, ModuleType):
            publish(thing.__name__)
        elif isinstance(thing, type):
            thing.__module__ = name
    for old in _OLD_MODULES & sys.modules.keys():
        _forward(sys.modules[old])
