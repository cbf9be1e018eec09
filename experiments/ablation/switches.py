"""For each heuristic, the values of the package's constants that switch it off."""

from math import inf

SWITCHES: dict[str, dict[str, object]] = {
    "nothing": {},
    "restart/enough progress": {"_rules.restart._ENOUGH": 0.0},
    "restart/stalled progress": {"_rules.restart._SOME": 0.0},
    "restart/sooner if factored": {"_rules.restart._LONGEST_FACTORED": 0.36},
    "restart/no mean early": {"_rules.restart._EARLY_SWEEPS": 0.0},
    "restart/vanishing x": {"_rules.restart._VANISHING": 0.0},
    "balance/limit": {"_rules.balance._MOST_CHANGE": 1e3},
    "balance/snap to the ridge": {"_rules.balance._LEAST_ACCELERATION": 1.0},
    "working set/all": {"_rules.working_set._MARGIN": inf},
    "finish/from afar": {"_rules.finish._FAR_STEPS": inf},
    "finish/factored aim": {"_rules.factor.FIRST_FACTORED_AIM": 1e-3},
    "finish/in a stall": {"_rules.finish._STALLED_EPOCHS": inf},
    "finish/twice": {"_cpu.solver.FAR_OFF": inf},
    "finish/as good as exact": {"_rules.finish._AS_GOOD_AS_EXACT": 1e-300},
    "factored/relaxation": {"_cpu.factored.reduced._RELAXATION": 1.0001},
    "factored/free weight": {"_cpu.factored.reduced._FREE_WEIGHT": 1.0},
    "factored/weights": {"_cpu.factored.metric._MOST_WEIGHT": 1.0},
    "factored/limit on weights": {"_cpu.factored.metric._MOST_CHANGE": 1e6},
    "forms/dual": {"_solver.forms._MOST_DENSE_ENTRIES": 0, "_solver.forms._MOST_NONZEROS": 0},
    "forms/empty columns": {"_solver.forms._FEW_ENTRIES": 0},
    "forms/dense with zeros": {"_cpu.linalg.host_matrix._SPARSE_DENSITY": 0.0},
    "rows/gathered": {"_rules.setup._FEWEST_GATHERED": 10**9},
    "rows/lazy": {"_cpu.scaling._MOST_SPREAD": 0.0},
    "scaling/only if uneven": {"_cpu.scaling._EVEN": -1.0},
    "scaling/geometric": {"_cpu.geometric._MOST_PASSES": 0},
    "scaling/intercept": {"_cpu.scaling._INTERCEPT_SHARE": 0.0},
    "balance/first": {"_rules.setup._TRAVEL_SHARE": 0.0},
}
