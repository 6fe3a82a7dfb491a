"""Queries and the exact optimum, as whole commands."""

import json
import subprocess
import sys
import time

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from tests.benchmarks.harness import (
    FOLDER,
    PAPER,
    PERSINCENT,
    Row,
    best_of,
    budget,
    command,
    population,
)

HIGHS_PATIENCE = 110  # HiGHS is capped at this many times the exact command's time


def solving(individuals, *flags):
    out = ("--out", FOLDER / f"run-{individuals}", "--overwrite", "--json")
    words = (population(individuals), "--budget", budget(individuals), "--engine", "local", *out)
    return lambda: command(*PERSINCENT, "solve", *words, *flags).json


def querying(individuals):
    solving(individuals)()
    asked = ("--budget", 100 * budget(individuals))  # far along the curve
    return lambda: command(*PERSINCENT, "query", FOLDER / f"run-{individuals}", *asked)


def highs(path, seconds):
    """The full integer problem. Prints the solver's own time, and its gain if that is proven."""
    table = pd.read_parquet(path, columns=["individual", "utility", "social"])
    owner = pd.factorize(table.individual)[0]
    default = table.loc[table.groupby(owner).utility.idxmax().to_numpy()[owner]]
    cost = default.utility.to_numpy() - table.utility.to_numpy()
    gain = table.social.to_numpy() - default.social.to_numpy()
    one_each = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
    limits = [
        optimize.LinearConstraint(one_each, 1, 1),
        optimize.LinearConstraint(cost, ub=budget(PAPER)),
    ]
    began, options = time.perf_counter(), {"time_limit": seconds, "mip_rel_gap": 0}
    result = optimize.milp(-gain, constraints=limits, integrality=1, bounds=(0, 1), options=options)
    print(json.dumps([time.perf_counter() - began, -result.fun if result.status == 0 else None]))


def rows():
    large, small = best_of(5, querying(2_000_000), querying(200_000))
    yield Row("`query`, 2,000,000 individuals", large, "200,000 individuals", small, 2)
    proven = solving(PAPER, "--exact")()
    assert proven["optimal"]
    exact, greedy = best_of(5, solving(PAPER, "--exact"), solving(PAPER))
    work = f"`solve --exact`, {PAPER:,} individuals"
    yield Row(work, exact, "the greedy command", greedy, 2)

    cap = HIGHS_PATIENCE * exact
    try:  # HiGHS does not always look at its own clock; 10 s are for building the problem
        words = (sys.executable, "-m", __name__, population(PAPER), cap)
        took, optimum = command(*words, timeout=cap + 10).json
    except subprocess.TimeoutExpired:
        took, optimum = cap, None
    assert optimum is None or np.isclose(optimum, proven["welfare_gain"], rtol=1e-8)
    yield Row(work, exact, "HiGHS" if optimum else "HiGHS, stopped without a proof", took, 1 / 100)


if __name__ == "__main__":
    highs(sys.argv[1], float(sys.argv[2]))
