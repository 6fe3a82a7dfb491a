"""python main_uses.py INPUTS ENGINE ...: the main commands and Python results, as results.json.

It runs in other environments, so it imports neither pytest nor the tests' helpers. One process
and one JVM serve every command.
"""

import contextlib
import io
import json
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import persincent_spark as ps
from persincent_spark.cli.main import main
from persincent_spark.engines.spark import session

INPUTS = Path(sys.argv[1])
PEOPLE, MODEL, COUPONS = (INPUTS / name for name in ("people.parquet", "model.toml", "coupons.csv"))
BUDGET = ("--budget", 30)
KERNEL = "compiled" if find_spec("numba") else "numpy"
VARYING = ("engine", "engine_reason", "stage_seconds", "out", "path", "location", "run")
VARYING += ("plan", "plan_reason", "kernel")


def steady(value):
    """Without what tells where and how fast a command ran."""
    if isinstance(value, dict):
        return {key: steady(each) for key, each in value.items() if key not in VARYING}
    return value


def command(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([*map(str, words), "--json", "--quiet"])
    assert status == 0, err.getvalue()
    return {"printed": steady(json.loads(out.getvalue())), "warned": err.getvalue()}


def rows(table):
    """A Parquet path, or a pandas or Spark table, as rows in a fixed order."""
    if isinstance(table, str):
        found = pq.read_table(table).to_pylist()
    elif isinstance(table, pd.DataFrame):
        found = table.astype(object).where(table.notna(), None).to_dict("records")
    else:
        found = [row.asDict() for row in table.collect()]
    return sorted(found, key=lambda row: [str(row.get(k)) for k in ("individual", "alternative")])


def on_either_engine(engine):
    flags, found = ("--engine", engine), {}
    solvers = {"greedy": (), "exact": ("--exact",)}
    solvers["groups"] = ("--group-budgets", INPUTS / "budgets.csv", "--format", "csv")
    solvers["groups"] += "--group", "street"
    for name, more in solvers.items():
        out = f"{engine}-{name}"
        found[name] = command("solve", PEOPLE, *BUDGET, *more, "--out", out, *flags)
        found[f"{name} allocation"] = rows(f"{out}/allocation")
    more = "--limits", INPUTS / "limits.csv", "--exact", "--holdout", 0.1, "--fixed-cost", 0.05
    more += "--previous", f"{engine}-greedy", "--out", (out := f"{engine}-limits")
    # Prices that are equally good may differ between versions of HiGHS. The optimum may not.
    found["limits"] = command("solve", PEOPLE, *BUDGET, *more, *flags)["printed"]["welfare_gain"]
    found["limits tables"] = [rows(f"{out}/{name}") for name in ("allocation", "changes")]
    found["limits verified"] = command("verify", out, *flags)["printed"]["ok"]
    found["curve"] = rows(f"{engine}-greedy/curve")
    for plan in ("window", "blocks"):
        more = "--plan", plan, "--kernel", KERNEL, "--partitions", 3, "--curve-to", 900
        found[plan] = command(
            "solve", PEOPLE, *BUDGET, *more, "--out", out := engine + plan, *flags
        )
        found[f"{plan} tables"] = [rows(f"{out}/{name}") for name in ("allocation", "curve")]
    found["verify"] = command("verify", f"{engine}-greedy", *flags)
    found["offer"] = command("offer", PEOPLE, *BUDGET, "--out", f"{engine}-offers", *flags)
    found["offers"] = rows(f"{engine}-offers/offers")
    more = "--max-contacts", 50, "--holdout", 0.2, "--rounds", 2, "--out", (out := f"{engine}-few")
    found["contacts"] = command("offer", PEOPLE, *BUDGET, *more, *flags)["printed"]["contacts"]
    found["offers verified"] = command("verify", out, *flags)["printed"]["ok"]
    more = "--rule", "tariff", "--by", "alternative", "--round-to", 0.05, "--value-of-welfare", 1
    command("offer", PEOPLE, *BUDGET, *more, "--out", (out := f"{engine}-tariff"), *flags)
    found["tariff verified"] = command("verify", out, *flags)["printed"]["ok"]
    found["evaluate"] = command("evaluate", INPUTS / "trial.parquet", "--budget", 300, *flags)
    more = "--budget", 50, "--congestion", INPUTS / "roads.csv", "--out", (out := f"{engine}-jam")
    gain = command("solve", INPUTS / "town.parquet", *more, *flags)["printed"]["welfare_gain"]
    found["congestion"] = [gain, command("verify", out, *flags)["printed"]["ok"]]
    found["served"] = rows(ps.load(f"{engine}-greedy").policy().apply(PEOPLE, engine=engine))
    found["paced"] = paced(engine)
    run = ps.solve(pd.read_csv(COUPONS), 10, keep=["visits", "note"], engine=engine)
    found["Python"] = [rows(run.allocation), rows(run.curve)]
    return found


def paced(engine):
    """A pacer with a ledger; and its policy on a table, which on Spark is a stream."""
    seen = [f"2026-01-{5 + n // 10:02} {n % 10 + 9}:30+01:00" for n in range(70)]
    table = pd.DataFrame({"individual": range(70), "seen": seen, "benefit_a": range(70)})
    policy = ps.solve(table, 20, costs=1, arrival="seen", engine=engine).policy()
    pacer = policy.paced(20, 70, ledger=f"{engine}-week.db")
    for who in range(70):
        pacer.choose(who, {"a": (1, who)}, at=who)
    found = [policy.to_dict()["plan"], rows(pacer.to_frame())]
    if engine == "local":
        return [*found, rows(policy.apply(table))]
    from pyspark.sql import SparkSession

    spark, folder = SparkSession.builder.getOrCreate(), Path("stream").resolve()
    (folder / "in").mkdir(parents=True)
    table.to_parquet(folder / "in" / "0.parquet")
    stream = spark.readStream.schema("individual long, benefit_a long").parquet(str(folder / "in"))
    writer = policy.apply(stream).writeStream.option("checkpointLocation", str(folder / "state"))
    writer.trigger(availableNow=True).start(str(folder / "out")).awaitTermination(120)
    return [*found, rows(spark.read.parquet(str(folder / "out")))]


def other_commands():
    return {
        "generate": command("generate", "--individuals", 300, "--seed", 3, "--out", "new.parquet"),
        "generated": rows("new.parquet"),
        "CSV input": command("solve", COUPONS, "--budget", 10, "--out", "coupons"),
        "Excel input": command("solve", INPUTS / "coupons.xlsx", "--budget", 10, "--out", "excel"),
        "CSV output": Path("local-groups/allocation.csv").read_text(encoding="utf-8"),
        "query": command("query", "local-greedy", "--target", 100, "--out", "queried"),
        "explain": command("explain", "local-greedy", 17),
        "verify": [command("verify", f"local-{name}") for name in ("exact", "groups")],
        "compare": command("compare", "local-greedy"),
        "estimate": command("estimate", MODEL, "--data", PEOPLE, "--out", "fit.json"),
        "prepare": command(
            "prepare", MODEL, "--data", PEOPLE, "--fit", "fit.json", "--out", "prepared.parquet"
        ),
        "prepared": rows("prepared.parquet"),
        "simulate": command("simulate", PEOPLE, *BUDGET, "--replications", 3, "--out", "sim.json"),
        "report": command("report", "local-groups", "--extra", "time", "--out", "page.html")[
            "warned"
        ],
        "page": Path("page.html").read_text(encoding="utf-8").count("<figure"),
    }


def python_results():
    people = pd.read_parquet(PEOPLE)
    run = ps.solve(people, 30, engine="local")
    fit = ps.estimate(MODEL, data=people, engine="local")
    results = {
        "run": run,
        "loaded": ps.load("local-groups", engine="local"),
        "explanation": run.explain(17),
        "comparison": run.compare(),
        "fit": fit,
        "offers": ps.offer(people, budget=30, engine="local"),
        "simulation": ps.simulate(people, budget=30, engine="local"),
    }
    first = results["offers"]
    answers = pa.Table.from_pandas(first.offers.drop_duplicates("individual"))
    sliced = answers.select(["individual", "alternative"]).slice(1, 3)
    closed = ps.offer(people, budget=30, previous=first, responses=sliced, close=True)
    assert sorted(closed.accepted.alternative) == sorted(sliced["alternative"].to_pylist())
    found = {name: rows(result.to_frame()) for name, result in results.items()}
    assert all(str(result) and result._repr_html_() for result in results.values())
    assert "transit" in run.allocation.to_string() + repr(run.curve)
    return found | {
        "printed": [str(results["explanation"]), str(run.verify())],
        "changes": rows(run.at(budget=40).changes),
        "priced": rows(ps.apply_price(people, 0.1, engine="local")),
        "generated": rows(ps.generate(50, seed=3)),
        "prepared": rows(ps.prepare(MODEL, fit, data=people, engine="local").table),
        "matrix": ps.solve_matrix([[4, 5], [1, 9], [1, 1]], [1, 2], 3).assignment().tolist(),
        "riders": int((run.allocation.alternative == "transit").sum()),
        "figure": [trace.type for trace in run.plot().data],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.PersincentWarning)
    results = {"local": on_either_engine("local")}
    results |= {"commands": other_commands(), "Python": python_results()}
    if "spark" in sys.argv[2:]:
        session.find(master="local[2]", settings={"spark.sql.shuffle.partitions": "2"})
        results["spark"] = on_either_engine("spark")
        session.stop_started()
    Path("results.json").write_text(json.dumps(results), encoding="utf-8")
