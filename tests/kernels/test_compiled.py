"""The compiled kernel gives NumPy's bits, and is taken only where it can be and pays."""

import json
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from persincent_spark import InputError, generate, solve
from persincent_spark.engines import arrays
from persincent_spark.kernels import backend
from persincent_spark.sizes import SIZES
from tests.allocation.oracles import instance
from tests.support import CASES, GREEDY_GAP, SET_ASIDE, UNSPENT, environment, run_process, warns


def assert_same_bits(table, budget, **options):
    runs = [solve(table, budget, kernel=kernel, **options) for kernel in ("numpy", "compiled")]
    summaries = [run.summary.to_dict() | {"stage_seconds": None} for run in runs]
    assert [summary.pop("kernel") for summary in summaries] == ["numpy", "compiled"]
    assert json.dumps(summaries[0]) == json.dumps(summaries[1])
    for name in ("allocation", "curve"):
        pd.testing.assert_frame_equal(*(getattr(run, name) for run in runs), check_exact=True)


@pytest.mark.parametrize("rounds", [1, SIZES.wrap_rounds])
@pytest.mark.parametrize("seeds", [20, pytest.param(60, marks=pytest.mark.cluster)])
@warns(GREEDY_GAP, UNSPENT)
def test_random_instances(seeds, rounds, sizes):
    sizes.wrap_rounds = rounds
    sizes.batch_rows = 64
    for seed in range(seeds):
        table = instance(seed, 30, 12, groups=seed % 3, decimals=(0, 0, 1, 15)[seed % 4])
        table.iloc[:, 2:4] *= (1, 1e-9, 1e17, -1, 3)[seed % 5]
        assert_same_bits(table, 9 * seed, exact=seed % 7 == 0)


def test_long_hulls_and_slopes_that_round_alike():
    rng, size = np.random.default_rng(3), 6000
    cost = rng.integers(0, 40, size) + rng.integers(0, 2, size) * 4 * 10**10
    ids = {"individual": np.arange(size) // 60, "alternative": np.arange(size) % 60}
    for gain in (cost * 3 // 2 + rng.integers(-1, 2, size), (cost % 40) * (80 - cost % 40)):
        assert_same_bits(pd.DataFrame({**ids, "utility": -cost, "social": gain}), 500)


def test_synthetic_commuters():
    assert_same_bits(generate(5000, seed=2), 40, round_to=0.01)


@warns(SET_ASIDE)
def test_bad_rows_get_the_same_error():
    table = pd.read_csv(CASES / "commuters.csv")
    table = pd.concat([table, table[:1], table[-1:].assign(alternative=None, social=np.nan)])
    errors = []
    for kernel in ("numpy", "compiled"):
        with pytest.raises(InputError, match="alternative is repeated") as error:
            solve(table, kernel=kernel)
        errors.append(str(error.value))
    assert errors[0] == errors[1]
    assert_same_bits(table, 4, drop_invalid=True)


NAMES = st.text("a\0é", max_size=12) | st.text("ab", max_size=2).map(lambda end: "x" * 15 + end)


@given(st.lists(NAMES, min_size=1) | st.just([str(n % 3000) for n in range(4000)]))
def test_names_are_ranked_as_python_sorts_them(names):
    with backend.using("compiled", 0):
        ranks, distinct = arrays.ranked(pa.array(["sliced off", *names])[1:])
    assert distinct.to_pylist() == sorted(set(names))
    assert distinct.take(ranks).to_pylist() == names


@given(st.lists(NAMES | st.text(min_size=17, max_size=40), min_size=1), st.data())
def test_text_is_taken_and_hashed_as_without_it(names, data):
    rows = data.draw(st.lists(st.integers(0, len(names) - 1)))
    column = pa.array(["sliced off", *names])[1:]
    with backend.using("compiled", 0):
        taken, hashed = arrays.take(column, np.array(rows, int)), arrays.hashes(column)
    taken.validate(full=True)
    assert taken.to_pylist() == [names[row] for row in rows]
    assert hashed.tolist() == arrays.hashes(column).tolist()


PROGRAM = """
import sys
from persincent_spark import InputError, generate, solve
from persincent_spark.kernels import backend
{}
table = generate(12_000)
backend.LOAD_ROWS = 1.5 * len(table)
print(solve(table).summary.kernel, bool(sys.modules.get("numba")))
print(solve(table).summary.kernel, solve(table[:100]).summary.kernel)
try:
    solve(table, kernel="compiled")
except InputError as error:
    print(error)
"""


def test_auto_loads_it_once_that_pays():
    result = run_process(sys.executable, "-c", PROGRAM.format(""))
    assert result.out.split() == ["numpy", "False", "compiled", "numpy"], result.err


def test_without_numba():
    result = run_process(sys.executable, "-c", PROGRAM.format("sys.modules['numba'] = None"))
    assert result.out.split()[:4] == ["numpy", "False", "numpy", "numpy"], result.err
    assert "install Numba wherever the work runs, or use kernel='numpy'" in result.out


@pytest.mark.parametrize("cache", ["damaged", "absent"])
@pytest.mark.cluster
def test_it_runs_whatever_became_of_its_cache(cache, tmp_path):
    words = "-m", "persincent_spark", "solve", CASES / "commuters.csv", "--kernel", "compiled"
    words += "--budget", 4, "--out", tmp_path / "run", "--overwrite", "--json"
    env = environment(XDG_CACHE_HOME=str(tmp_path / "cache"))
    if cache == "absent":
        (tmp_path / "cache").write_text("a file in the folder's place")
    else:
        assert run_process(sys.executable, *words, env=env).status == 0
        files = list((tmp_path / "cache").rglob("*.nb[ic]"))
        assert files
        for file in files:
            file.write_bytes(file.read_bytes()[:40])
    summary = run_process(sys.executable, *words, env=env).json
    assert (summary["kernel"], summary["welfare_gain"]) == ("compiled", 16)
