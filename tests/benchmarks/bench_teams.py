"""What data teams call: `solve_matrix`, `evaluate`, and a policy on one customer."""

import sys
from functools import partial

import numpy as np
import pandas as pd

from persincent_spark import apply_price, evaluate, solve_matrix
from tests.benchmarks.harness import FOLDER, PERSINCENT, Row, best_of, command, has_maq
from tests.serving import arrivals
from tests.support import DATA

INDIVIDUALS, ALTERNATIVES = 2_000_000, 5


def matrices():
    rng, shape = np.random.default_rng(1), (INDIVIDUALS, ALTERNATIVES)
    return rng.normal(1, 1, shape), rng.uniform(0.1, 2, shape)


def matrix_against_maq():
    from maq import MAQ

    (benefit, cost), budget = matrices(), INDIVIDUALS / 5
    gain = MAQ().fit(benefit, cost, benefit).average_gain(budget / INDIVIDUALS)[0] * INDIVIDUALS
    run = solve_matrix(benefit, cost, budget)
    assert np.isclose(gain, run.summary.welfare_gain, rtol=1e-5), "not the same problem"
    ours, theirs, assigned, predicted = best_of(
        5,
        lambda: solve_matrix(benefit, cost, budget),
        lambda: MAQ().fit(benefit, cost, benefit),
        lambda: solve_matrix(benefit, cost, budget).assignment(),
        lambda: MAQ().fit(benefit, cost, benefit).predict(budget / INDIVIDUALS, "vector"),
    )
    yield Row("`solve_matrix`, 2 million by 5", ours, "maq's `fit`", theirs, 1 / 4)
    yield Row("The same with `assignment`", assigned, "with its `predict`", predicted, 1 / 3)


def evaluate_against_maq():
    from maq import MAQ, get_ipw_scores

    table, budget = pd.read_csv(DATA / "experiments" / "turnout.csv.gz"), 860_580
    arms = [name.removeprefix("cost_") for name in table if name.startswith("cost_")]
    cost, benefit = (table[[f"{n}_{arm}" for arm in arms]].to_numpy() for n in ("cost", "benefit"))
    assigned = pd.Categorical(table.assigned, ["none", *arms]).codes.astype(int)
    scores = get_ipw_scores(table.outcome.to_numpy(float), assigned)
    ours, theirs = best_of(
        2,
        lambda: evaluate(table, budget, replicates=400),
        lambda: MAQ(n_bootstrap=400).fit(benefit, cost, scores),
    )
    return Row("`evaluate`, turnout data, 400 replicates", ours, "maq's `fit`", theirs, 1 / 20)


def experiment():
    """The matrices as a long table with a synthetic experiment, written once and kept."""
    path = FOLDER / "experiment.parquet"
    if not path.exists():
        (benefit, cost), rng = matrices(), np.random.default_rng(2)
        names = np.array(["none", *"abcde"])
        arm = rng.integers(len(names), size=INDIVIDUALS)
        effect = np.c_[np.zeros(INDIVIDUALS), benefit / 2][np.arange(INDIVIDUALS), arm]
        own = {
            "individual": np.arange(INDIVIDUALS),
            "assigned": names[arm],
            "outcome": effect + rng.normal(size=INDIVIDUALS),
        }
        table = pd.DataFrame({name: values.repeat(ALTERNATIVES) for name, values in own.items()})
        table["alternative"] = np.tile(names[1:], INDIVIDUALS)
        FOLDER.mkdir(parents=True, exist_ok=True)
        table.assign(cost=cost.ravel(), benefit=benefit.ravel()).to_parquet(path)
    return path


def evaluate_on_spark():
    shared = experiment(), "--budget", INDIVIDUALS / 5, "--engine", "spark", "--overwrite", "--out"
    words = ((*PERSINCENT, name, *shared, FOLDER / name) for name in ("evaluate", "solve"))
    ours, solved = best_of(2, *(partial(command, *each) for each in words))
    return Row("Spark, `evaluate`, 2 million by 5", ours, "`solve`", solved, 2)


def one_customer():
    run = solve_matrix(arrivals.benefits(arrivals.ARRIVALS, 1), arrivals.COSTS, arrivals.BUDGET)
    policy, options = run.policy(), {"1": (5.0, 9.5), "2": (10.0, 12.0), "3": (3.0, 2.0)}
    table = pd.DataFrame(
        [(1001, name, *amounts) for name, amounts in options.items()],
        columns=["individual", "alternative", "cost", "benefit"],
    )
    assert policy.choose(1001, options) == apply_price(table, run).alternative[0]
    chosen, applied = best_of(
        5,
        lambda: [policy.choose(1001, options) for _ in range(1000)],
        lambda: [apply_price(table, run) for _ in range(10)],
    )
    work = "`Policy.choose`, one customer"
    return Row(work, chosen, "`apply_price`", applied * 100, 1 / 100, "ms")


def rows():
    if has_maq("`solve_matrix` and `evaluate`"):
        yield from matrix_against_maq()
        if DATA.is_dir():
            yield evaluate_against_maq()
        else:
            print("skipped, since the turnout data is missing: `evaluate`", file=sys.stderr)
    yield one_customer()
    yield evaluate_on_spark()
