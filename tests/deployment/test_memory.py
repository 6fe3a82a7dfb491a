"""`--engine auto`'s estimate of memory, against each command's measured peak."""

import sys

import numpy as np
import pandas as pd
import pytest

from persincent_spark import generate
from tests.congestion.roads import at_capacity, on_roads
from tests.coupons.shops import Shop
from tests.evaluation.trials import trial
from tests.support import ROOT, run_process

pytestmark = [
    pytest.mark.cluster,
    pytest.mark.skipif(sys.platform != "linux", reason="reads /proc"),
]

MEASURED = r"""
import re, sys
from persincent_spark.cli.main import main
from persincent_spark.tables import footprint

estimates, estimate = [], footprint.peak_bytes
footprint.peak_bytes = lambda *given: estimates.append(estimate(*given)) or estimates[-1]
assert main(sys.argv[1:]) == 0
print(max(estimates), int(re.search(r"VmHWM:\s+(\d+)", open("/proc/self/status").read())[1]) << 10)
"""


def on_runs(table, budget, who):
    solve = ("solve", table, "--budget", budget)
    return {
        "solve": (*solve, "--out", "run"),
        "exact": (*solve, "--exact", "--out", "exact"),
        "query": ("query", "run", "--budget", 2 * budget, "--out", "more"),
        "explain": ("explain", "run", who),
        "verify": ("verify", "run"),
        "compare": ("compare", "run"),
        "report": ("report", "run", "--out", "page.html"),
    }


@pytest.mark.parametrize("individuals", [100_000, 1_000_000])
@pytest.mark.parametrize("table", ["people.parquet", "shuffled.csv"])
def test_the_estimate_is_above_the_peak_and_within_twice_it(table, individuals, tmp_path):
    generate(individuals, seed=1, out=tmp_path / "people.parquet")
    budget, model = individuals // 120, (ROOT / "conf" / "synthetic.toml", "--data", table)
    if table.endswith(".csv"):
        columns = ["individual", "alternative", "utility", "social"]
        rows = pd.read_parquet(tmp_path / "people.parquet", columns=columns)
        rows["individual"] = "customer-" + rows.individual.astype(str).str.zfill(27)
        rows.sample(frac=1, random_state=0).to_csv(tmp_path / table, index=False)
        commands = on_runs(table, budget, rows.individual[0])
    else:
        limits = f"measure,occupation,group,max\nspend,*,,{budget / 5}\nshifted,,*,{budget / 20}\n"
        (tmp_path / "limits.csv").write_text(limits)
        trial(individuals * 2, 1).to_parquet(tmp_path / "trial.parquet")
        (roads := on_roads(pd.read_parquet(tmp_path / table))).to_parquet(tmp_path / "r.parquet")
        at_capacity(roads, 0.15).to_csv(tmp_path / "roads.csv", index=False)
        traffic = "solve", "r.parquet", "--budget", budget, "--congestion", "roads.csv"
        offer = "offer", table, "--budget", budget
        tariff = "--rule", "tariff", "--by", "alternative,group"
        commands = on_runs(table, budget, 5) | {
            "limits": ("solve", table, "--budget", budget, "--limits", "limits.csv", "--out", "l"),
            "congestion": (*traffic, "--out", "c"),
            "congestion with limits": (*traffic, "--limits", "limits.csv", "--out", "cl"),
            "offer": (*offer, "--rounds", 2, "--out", "offers"),
            "contacts": (*offer, "--max-contacts", individuals // 10, "--out", "few"),
            "tariff": (*offer, *tariff, "--out", "t"),
            "for all": (
                *offer,
                *tariff,
                "--eligible",
                "all",
                "--value-of-welfare",
                1,
                "--out",
                "a",
            ),
            "traffic": ("offer", *traffic[1:], "--value-of-welfare", 1, "--out", "tr"),
            "its simulation": ("simulate", *traffic[1:]),
            "appraisal": (
                "solve",
                *offer[1:],
                "--margin",
                0.1,
                "--value-of-welfare",
                1,
                "--out",
                "v",
            ),
            "its audit": ("verify", "tr"),
            "its page": (
                "report",
                "tr",
                "--by",
                "occupation",
                "--extra",
                "time",
                "--out",
                "t.html",
            ),
            "audit": ("verify", "offers"),
            "evaluate": ("evaluate", "trial.parquet", "--budget", budget, "--costs", "a=1,b=2"),
            "simulate": ("simulate", table, "--budget", budget, "--rounds", 2),
            "estimate": ("estimate", *model, "--out", "fit.json"),
            "prepare": ("prepare", *model, "--fit", "fit.json", "--seed", 1, "--out", "p.parquet"),
        }
    assert_estimates(commands, tmp_path, f"{table} {individuals}")


@pytest.mark.parametrize("customers", [100_000, 1_000_000])
def test_the_same_for_coupons(customers, tmp_path):
    rng = np.random.default_rng(1)
    shop, budget = Shop.of(rng, customers), 0.4 * customers
    shop.table.to_parquet(tmp_path / "shop.parquet")
    shop.trial(rng).to_parquet(tmp_path / "trial.parquet")
    (tmp_path / "stock.csv").write_text(f"measure,alternative,max\nredemptions,ten,{budget / 25}\n")
    given = "--budget", budget, "--costs", "five=5,ship=3,ten=10", "--redemption", "use"
    week = "solve", "shop.parquet", *given, "--explore", 0.1, "--evaluation", "measured"
    commands = {
        "trial": ("evaluate", "trial.parquet", *given, "--paid", "paid", "--out", "measured"),
        "redemption": ("solve", "shop.parquet", *given, "--out", "plain"),
        "week": (*week, "--out", "run"),
        "stock": (*week, "--limits", "stock.csv", "--out", "stock"),
        "query": ("query", "run", "--budget", 2 * budget, "--out", "more"),
        "explain": ("explain", "run", 5),
        "verify": ("verify", "run"),
        "report": ("report", "run", "--out", "page.html"),
    }
    assert_estimates(commands, tmp_path, f"coupons {customers}")


def assert_estimates(commands, tmp_path, label):
    ratios = {}
    for name, words in commands.items():
        result = run_process(sys.executable, "-c", MEASURED, *words, cwd=tmp_path, timeout=900)
        assert (result.status, "engine: local" in result.err) == (0, True), result.err
        estimate, peak = map(float, result.out.split()[-2:])
        ratios[name] = round(estimate / peak, 2)
        print(f"{label} {name}: {peak / 2**20:.0f} MB, ratio {ratios[name]}")
    assert all(1 <= ratio <= 2 for ratio in ratios.values()), ratios
