"""What users pickle, and what they do with it once it is loaded.

To record a release, put its checkout on PYTHONPATH and run `python tests/helpers/stored_cases.py FOLDER`.
Never record over the folder of an earlier one.
"""

import copy
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy import sparse

import torch_rpd as rpd
from torch_rpd import admm, layers, operators, schedules
from torch_rpd import functions as fn

M, N = 6, 4
# Both ways of storing are in use: torch.save writes protocol 2, and pickle a later one.
FILES = {
    "layers": "layers.pt",
    "unrolled": "unrolled.pt",
    "estimators": "estimators.pickle",
    "functions": "functions.pickle",
    "operators": "operators.pickle",
    "problems": "problems.pt",
    "solutions": "solutions.pt",
    "layer_solutions": "layer_solutions.pt",
    "others": "others.pickle",
}


class Quartic(fn.Function):
    """A user's function: Σ v⁴/4."""

    separable = True

    def value(self, v):
        return v.pow(4).sum(-1) / 4

    def prox(self, v, step):
        u = v
        for _ in range(30):
            u = u - (step * u**3 + u - v) / (3 * step * u**2 + 1)
        return u


def draw_data():
    generator = torch.Generator().manual_seed(0)
    shapes = {"A": (M, N), "b": (2, M), "c": (2, N), "F": (N, N), "image": (3, 3), "X": (30, N), "noise": (30,)}
    data = {name: torch.randn(shape, generator=generator, dtype=torch.float64) for name, shape in shapes.items()}
    return data | {"labels": data["b"][0].sign(), "classes": torch.arange(M) % 3}


def load(folder, group):
    path = folder / FILES[group]
    return torch.load(path, weights_only=False) if path.suffix == ".pt" else pickle.loads(path.read_bytes())


def _trained(module):
    generator = torch.Generator().manual_seed(1)
    with torch.no_grad():
        for parameter in module.double().parameters():
            parameter += 0.2 * torch.randn(parameter.shape, generator=generator, dtype=torch.float64)
    return module


def _with_gradients(results, leaves):
    """The results, and the gradients of a sum of their entries in which no two have the same weight."""
    loss = sum((v.flatten() * torch.arange(1, v.numel() + 1).cos()).sum() for v in results)
    return [*results, *torch.autograd.grad(loss, leaves, materialize_grads=True)]


def _figures(solution):
    names = "x", "y", "objective", "gap", "residual", "converged", "epochs", "status"
    return {name: getattr(solution, name) for name in names}


def _layer_arguments(name, data):
    A, b, c, F, image = (data[key] for key in ("A", "b", "c", "F", "image"))
    weight, eye = torch.tensor(0.3, dtype=torch.float64), torch.eye(N, dtype=torch.float64)
    box = torch.cat([eye, -eye]), torch.ones(2 * N, dtype=torch.float64)
    arguments = {
        "projection": (3 * c, A, b.abs()),
        "qp": (F @ F.T + eye, 3 * c, A[1:], b[:, 1:].abs() + 0.5, A[:1], 0.1 * b[:, :1]),
        "qp_semidefinite": (F @ F.T + eye, 3 * c, *box),
        "lasso": (A, b, weight),
        "lasso_sparse": (A.to_sparse(), b, weight),
        "svm": (A, data["labels"].long(), weight),
        "svm_classes": (A, data["classes"], weight),
        "tv": (image, weight),
        "tv_line": (b, weight),
        "tv_isotropic": (image, weight / 3),
    }
    return [v.clone() for v in arguments[name.partition("-")[0]]]


def make_layers(data):
    kinds = {
        "projection": layers.ProjectionLayer,
        "qp": layers.QPLayer,
        "qp_semidefinite": lambda **mode: layers.QPLayer(semidefinite=True, **mode),
        "lasso": layers.LassoLayer,
        "lasso_sparse": layers.LassoLayer,
        "svm": layers.SVMLayer,
        "svm_classes": lambda **mode: layers.SVMLayer(3, **mode),
        "tv": layers.TVLayer,
        "tv_line": lambda **mode: layers.TVLayer(1, **mode),
        "tv_isotropic": lambda **mode: layers.TVLayer(isotropic=True, **mode),
    }
    modes = {"default": {}, "tol": {"tol": 1e-11, "max_epochs": 50_000}, "epochs": {"epochs": 8}}
    made = {f"{kind}-{name}": make(**mode) for kind, make in kinds.items() for name, mode in modes.items()}
    return made | {
        "projection-tol-blockwise": layers.ProjectionLayer(tol=1e-11, schedule=schedules.Blockwise(0.7)),
        "lasso-tol-learned": layers.LassoLayer(tol=1e-11, schedule=_trained(schedules.Learned(4))),
        "qp-epochs-learned": layers.QPLayer(epochs=8, schedule=_trained(schedules.Learned(8))),
        "svm-epochs-unbounded": layers.SVMLayer(epochs=8, schedule=schedules.Unbounded()),
    }


def use_layers(name, layer, data):
    arguments = _layer_arguments(name, data)
    leaves = [v.requires_grad_() for v in arguments if v.is_floating_point() and not v.is_sparse]
    with warnings.catch_warnings(action="ignore" if "epochs" in name else "error", category=rpd.AccuracyWarning):
        x = layer.eval()(*arguments)
        if "default" in name:
            return [x]
        return _with_gradients([x], leaves + [*layer.parameters()] * ("epochs" in name))


def make_unrolled(data):
    everything = {"per_epoch": 2, "blocks": M, "extrapolation": True, "averaging": True, "conditioned": True}
    norm = torch.nn.Parameter(torch.tensor(9.0))
    made = {
        "default": rpd.RPDLayer(),
        "options": rpd.RPDLayer(steps=17, sampling="uniform", output="average", backend="torch"),
        "blockwise": rpd.RPDLayer(5, schedule=schedules.Blockwise(0.7)),
        "blockwise_trained": rpd.RPDLayer(5, schedule=schedules.Blockwise(torch.nn.Parameter(torch.tensor(2.0)))),
        "learned": rpd.RPDLayer(5, schedule=schedules.Learned(4)),
        "learned_everything": rpd.RPDLayer(4, schedule=schedules.Learned(4, safe=False, **everything)),
        "bounded": rpd.RPDLayer(5, schedule=schedules.Bounded(primal_diameter=2.0, dual_diameter=3.0)),
        "entropy": rpd.RPDLayer(5, schedule=schedules.Bounded(primal_distance=schedules.Entropy())),
        "unbounded": rpd.RPDLayer(5, schedule=schedules.Unbounded(norm=norm)),
        "smooth": rpd.RPDLayer(5, schedule=schedules.Smooth()),
        "implicit": rpd.RPDLayer(500, backward="implicit"),
    }
    return {name: _trained(layer) for name, layer in made.items()}


def use_unrolled(name, layer, data):
    A, b = (data[key].clone().requires_grad_() for key in "Ab")
    if name == "entropy":
        problem = rpd.Problem(A, fn.L1(center=b), fn.Simplex())
    else:
        problem = rpd.Problem(A, fn.SquaredL2(center=b), fn.L1(0.3) + fn.SquaredL2(0.5))
    fixed, drawn = layer.eval()(problem), layer.train()(problem, generator=torch.Generator().manual_seed(2))
    return _with_gradients([fixed.x, fixed.y, drawn.x], [A, b, *layer.parameters()])


def _samples(name, data):
    X, scores = data["X"].numpy(), (data["X"] @ data["c"][0] + data["noise"]).numpy()
    if name.startswith("regressor"):
        return X, scores
    return X, np.array(["a", "b", "c"])[np.digitize(scores, [-0.5, 0.5] if "classes" in name else [0])]


def make_estimators(data):
    from torch_rpd.estimators import RPDClassifier, RPDRegressor

    options = {"alpha": 0.1, "tol": 1e-11}
    made = {
        "classifier": RPDClassifier("squared_hinge", class_weight="balanced", random_state=0, **options),
        "classifier_classes_warm": RPDClassifier("logistic", warm_start=True, **options),
        "classifier_hinge": RPDClassifier(fit_intercept=False, **options),
        "regressor": RPDRegressor(l1_ratio=0.5, **options),
        "regressor_warm": RPDRegressor("huber", warm_start=True, **options),
    }
    return {name: model.fit(*_samples(name, data)) for name, model in made.items()}


def use_estimators(name, model, data):
    X, y = _samples(name, data)
    methods = [getattr(model, key) for key in ("predict", "decision_function", "predict_proba") if hasattr(model, key)]
    refitted = copy.deepcopy(model).fit(1.1 * X, y)
    return {
        "predictions": [method(X) for method in methods],
        "attributes": [model.coef_, model.intercept_, model.objective_, model.gap_, model.n_iter_],
        "solved": [refitted.coef_, refitted.intercept_],
    }


def make_functions(data):
    b, labels = data["b"], data["labels"]
    weight = b[1].abs() + 0.5
    return {
        "zero": fn.Zero(),
        "linear": fn.Linear(b),
        "squared_l2": fn.SquaredL2(weight, b),
        "l1": fn.L1(torch.nn.Parameter(weight), 0.1),
        "box": fn.Box(-weight, 0.5),
        "hinge": fn.Hinge(labels, weight),
        "squared_hinge": fn.SquaredHinge(labels.numpy(), 2),
        "logistic": fn.Logistic(labels, weight),
        "huber": fn.Huber(b, 0.5, weight),
        "pinball": fn.Pinball(b, 0.8),
        "epsilon_insensitive": fn.EpsilonInsensitive(b, 0.2),
        "poisson": fn.Poisson(weight, 0.5),
        "cross_entropy": fn.CrossEntropy([2, 0], weight[:2]),
        "group_l2": fn.GroupL2(weight[:3], group_size=2),
        "ball": fn.Ball(1.5, 0.1 * b, group_size=3),
        "simplex": fn.Simplex(2.0, group_size=3),
        "sum": fn.L1(0.3) + fn.SquaredL2(weight) + fn.Box(-1, 2),
        "logistic_sum": fn.Logistic(labels) + fn.Linear(0.1 * b),
        "simplex_sum": fn.Simplex() + fn.SquaredL2(center=b),
        "concat": fn.Concat([fn.Logistic(labels[:2]), fn.Ball(), fn.L1()], [2, 3, 1]),
        "conjugate": fn.Conjugate(fn.Huber(b, 0.5)),
        "user": Quartic(),
    }


def use_functions(name, function, data):
    point = function.prox(2 * data["b"].flip(-1), 0.7)
    return [point, function(point), function.separable]


def make_operators(data):
    kernel = torch.nn.Parameter(data["image"].clone())
    return {
        "differences": operators.FiniteDifferences((2, 2)),
        "convolution": operators.Convolution(kernel, (2, 2)),
        "circular": operators.Convolution(data["c"][0, :3].clone(), N, padding="circular", norm=10.0),
        "custom": operators.Custom(torch.neg, torch.neg, (N, N)),
        "stack": operators.Stack([data["A"], operators.FiniteDifferences(N), sparse.eye_array(N, format="csr")]),
    }


def _steps(problem, start=None):
    solution = rpd.RPDLayer(3, backend="torch").eval()(problem, start=start)
    return [solution.x, solution.y]


def use_operators(name, A, data):
    y = A.forward(data["c"])
    return [y, A.adjoint(y), *_steps(rpd.Problem(A, fn.L1(0.3), fn.SquaredL2(center=data["c"])))]


def make_problems(data):
    A, f, h = data["A"], fn.Huber(data["b"], 0.5), fn.SquaredL2(center=data["c"])
    thinned = A * (A.abs() > 0.4)
    matrices = {
        "dense": A,
        "numpy": A.numpy(),
        "scipy": sparse.csr_array(thinned.numpy()),
        "coo": thinned.to_sparse(),
        "csr": thinned.to_sparse_csr(),
    }
    return {name: rpd.Problem(matrix, f, h) for name, matrix in matrices.items()} | {
        "blocks": rpd.Problem(A, f, h, blocks=[1, 2, 3]),
        "operator": rpd.Problem(operators.FiniteDifferences(N), fn.SquaredL2(), h),
        "nan_item": rpd.Problem(torch.stack([A, A * torch.nan]), f, h),
    }


def use_problems(name, problem, data):
    with warnings.catch_warnings(action="ignore" if name == "nan_item" else "error", category=rpd.AccuracyWarning):
        return {"steps": _steps(problem), "solved": rpd.solve(problem, tol=1e-11).x, "rows": problem.A.shape[-2]}


def _problems_of_solutions(data):
    A, functions, h = data["A"], make_functions(data), fn.SquaredL2(center=data["c"])
    names = "hinge logistic poisson cross_entropy group_l2 ball sum logistic_sum concat conjugate user"
    made = {name: rpd.Problem(A, functions[name], h) for name in names.split()}
    made |= {f"h_{name}": rpd.Problem(A.T, h, functions[name]) for name in ("simplex", "simplex_sum", "ball")}
    made |= {name: rpd.Problem(operator, fn.L1(0.3), h) for name, operator in make_operators(data).items()}
    return made | {name: problem for name, problem in make_problems(data).items() if name in ("scipy", "coo")}


@torch.no_grad()
def make_solutions(data):
    problems, layer = _problems_of_solutions(data), rpd.RPDLayer(3, backend="torch").eval()
    made = {f"{name}-layer": layer(problem) for name, problem in problems.items()}
    made |= {f"{name}-solve": rpd.solve(problem) for name, problem in problems.items()}
    # Once it is read, a solution keeps its certificate.
    made["hinge-read"] = layer(problems["hinge"])
    _figures(made["hinge-read"])
    return made | {
        "hinge-distributed": rpd.distributed.solve(rpd.Problem(data["A"], fn.Hinge(data["labels"]), fn.L1()))
    }


def use_solutions(name, solution, data):
    return _figures(solution) | {"steps": _steps(_problems_of_solutions(data)[name.partition("-")[0]], solution)}


@torch.no_grad()
def make_layer_solutions(data):
    """With each layer, which can start from its solution. The first release could pickle only those of these kinds."""
    names = [
        f"{kind}-{mode}" for kind in ("projection", "lasso_sparse", "svm", "svm_classes") for mode in ("tol", "epochs")
    ]
    chosen = {name: layer.eval() for name, layer in make_layers(data).items() if name in names}
    with warnings.catch_warnings(action="ignore", category=rpd.AccuracyWarning):
        return {name: (layer, layer.solution(*_layer_arguments(name, data))) for name, layer in chosen.items()}


def use_layer_solutions(name, pair, data):
    layer, solution = pair
    with warnings.catch_warnings(action="ignore" if "epochs" in name else "error", category=rpd.AccuracyWarning):
        resumed = layer.solution(*_layer_arguments(name, data), start=solution).x
    return _figures(solution) | {"steps" if "epochs" in name else "solved": resumed}


def make_others(data):
    problem, reports = make_problems(data)["dense"], []
    layer = rpd.RPDLayer(2, backend="torch").eval()
    solution = layer(problem, callback=reports.append)
    blocks = admm.MultiBlock([fn.SquaredL2(), fn.L1(0.3)], [data["A"].T, data["F"]], data["c"])
    return {
        "progress": reports[-1],
        "multi_block": blocks,
        "result": admm.randomized(blocks, layer),
        "perturbed_gap": rpd.gaps.perturbed(problem, solution),
        "warning": rpd.AccuracyWarning("not accurate"),
        "functions": [rpd.solve, rpd.train_schedule, rpd.distributed.solve, rpd.gaps.g0, admm.proximal],
    }


def use_others(name, thing, data):
    match name:
        case "progress":
            return [thing.step, thing.epoch, thing.tau, thing.eta, thing.balance, _figures(thing.solution)]
        case "multi_block" | "result":
            result = thing if name == "result" else admm.randomized(thing, rpd.RPDLayer(3, backend="torch").eval())
            return [result.x, result.multiplier, result.objective, result.residual]
        case "perturbed_gap":
            return [thing.gap, thing.v, thing.norm]
        case "warning":
            return [isinstance(thing, rpd.AccuracyWarning), str(thing)]
    return [function.__name__ for function in thing]


def _plain(value):
    """In types that load with weights_only=True."""
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist() if value.dtype.kind == "U" else torch.tensor(value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return value.detach().clone() if isinstance(value, torch.Tensor) else value


def outputs(group, name, thing, data):
    return _plain(globals()[f"use_{group}"](name, thing, data))


def record(folder):
    folder.mkdir()
    data, found = draw_data(), {}
    for group, file in FILES.items():
        things = globals()[f"make_{group}"](data)
        if file.endswith(".pt"):
            torch.save(things, folder / file)
        else:
            (folder / file).write_bytes(pickle.dumps(things))
        found[group] = {name: outputs(group, name, thing, data) for name, thing in load(folder, group).items()}
    torch.save({"data": data, "outputs": found}, folder / "outputs.pt")


if __name__ == "__main__":
    # By its name, so that the pickles find `Quartic` in this module and not in __main__.
    import stored_cases

    stored_cases.record(Path(sys.argv[1]))
