"""A user's program for release 99eca35, which follows that release's manual. Never edit it.

`python program.py FOLDER` writes every kind of result there, opens them again, and prints what it
finds. `expected.json` is what that release printed, and `stored/` is what it wrote. All of the
data is synthetic.

`write` sorts its findings by what the manual promises of them: `same` has one right value, a
`gain` is a heuristic's and may rise, and an `estimate` comes with its standard error.
"""

import contextlib
import dataclasses
import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import persincent_spark as ps

COSTS = {"small": 1.0, "large": 2.5}
STOCK = [
    {"name": "stock", "measure": "people", "alternative": "large", "max": 6},
    {"measure": "spend", "country": "*", "max": 18},
]
SEATS = [{"name": "seats", "measure": "people", "alternative": "transit", "max": 3}]
MODEL = {
    "data": {"individual": "individual", "alternative": "alternative", "chosen": "chosen"},
    "utility": {"reference": "car", "constants": ["transit"], "generic": {"time": "time"}},
    "money": {"time": "time", "value_of_time": 9.17, "unit": "EUR"},
    "social": {"indicator": "social"},
}
# Each stored run's input, and someone to ask about.
RUNS = {
    "greedy": ("people.parquet", 7),
    "head": ("people.parquet", 7),
    "exact": ("people.parquet", 7),
    "groups": ("people.parquet", 7),
    "top-up": ("people.parquet", 7),
    "terms": ("people.parquet", 7),
    "on-spark": ("people.parquet", 7),
    "congestion": ("people.parquet", 7),
    "congestion-limits": ("people.parquet", 7),
    "limits": ("customers.csv", 7),
    "mixed-ids": ("guests.csv", "7"),
    "text-ids": ("customers.csv", "7"),
}
ROUNDS = {
    "menu": "people.parquet",
    "queue": "people.parquet",
    "posted": "people.parquet",
    "round-1": "people.parquet",
    "round-2": "people.parquet",
    "closed": "people.parquet",
    "mixed-round": "visitors.parquet",
}


def records(table, rows=3):
    return json.loads(table.head(rows).to_json(orient="records", double_precision=12))


def pick(result, *names):
    return {name: getattr(result, name) for name in names}


def totals(run):
    return pick(run.summary, "spent", "welfare_gain", "shifted", "marginal_price", "optimal")


def outlook(made):
    names = "round", "offers", "expected_spend", "expected_gain", "committed", "held_out", "closed"
    return pick(made.summary, *names)


def command(*arguments):
    words = [sys.executable, "-m", "persincent_spark", *map(str, arguments), "--json", "--quiet"]
    return json.loads(subprocess.run(words, capture_output=True, check=True).stdout)


def write_inputs(folder):
    people = ps.generate(60, seed=5)
    is_car = (people.alternative == "car").to_numpy(bool)
    people["zone"] = np.where(people.individual % 2, "odd", "even")
    people["facility"] = people.zone.where(is_car)
    people["delay_cost"] = 9.17 * people.time * is_car
    people.to_parquet(folder / "people.parquet")
    named = people.individual.astype(str).replace("1", "guest")
    people.assign(individual=named).to_parquet(folder / "visitors.parquet")

    rng = np.random.default_rng(3)
    customers = pd.DataFrame({"individual": range(600), "country": ["DE", "FR"] * 300})
    customers["benefit_small"] = rng.normal(1, 1, 600).round(1)
    customers["benefit_large"] = rng.normal(2, 2, 600).round(1)
    customers[:80].to_csv(folder / "customers.csv", index=False)
    guests = customers[:81].assign(individual=[*range(80), "guest"])
    guests.to_csv(folder / "guests.csv", index=False)
    arm = rng.choice(3, 600)
    effects = np.c_[np.zeros(600), customers.benefit_small, customers.benefit_large] / 2
    customers["assigned"] = np.array(["none", *COSTS])[arm]
    customers["outcome"] = (effects[np.arange(600), arm] + rng.normal(0, 1, 600)).round(2)
    customers.to_parquet(folder / "trial.parquet")
    return people


def write_runs(folder, found):
    people, same, gain = folder / "people.parquet", found["same"], found["gain"]

    def solve(name, table, budget, **options):
        run = ps.solve(table, budget, **options)
        run.save(folder / name, format="csv")
        assert run.verify()
        return run

    greedy = solve("greedy", people, 12, round_to=0.01, keep="zone", money_unit="€")
    same["greedy"] = [totals(greedy), records(greedy.allocation), records(greedy.curve)]
    same["head"] = totals(solve("head", people, 12, curve_to=20))
    same["exact"] = solve("exact", people, 12, exact=True).summary.welfare_gain
    asked = command("query", folder / "greedy", "--budget", 20, "--out", folder / "top-up")
    same["top-up"] = [asked["spent"], asked["welfare_gain"], asked["changes"]]
    terms = {"margin": 0.1, "fixed_cost": 0.25, "max_incentive": 4, "holdout": 0.2, "seed": 7}
    run = solve("terms", people, 16, previous=folder / "greedy", **terms)
    same["terms"] = [totals(run), records(run.changes), run.allocation.holdout.tolist()]
    same["compare"] = greedy.compare()["proportional_subsidy"].regulator_cost
    caps = pd.DataFrame({"group": ["odd", "even"], "min_spend": [None, 4], "max_spend": [3, None]})
    run = solve("groups", people, 12, group="zone", group_budgets=caps)
    gain["groups"] = run.summary.welfare_gain
    same["groups"] = [pick(each, "group", "min_spend", "max_spend") for each in run.summary.groups]

    roads = pd.DataFrame({"facility": ["odd", "even"], "capacity": 15, "alpha": 0.3})
    run = solve("congestion", people, 12, congestion=roads)
    gain["congestion"] = run.summary.welfare_gain
    same["congestion"] = pick(run.summary.congestion, "greedy_promises", "greedy_keeps")
    run = solve("congestion-limits", people, 12, congestion=roads, limits=SEATS)
    gain["congestion-limits"] = run.summary.welfare_gain

    customers, trial = folder / "customers.csv", {"costs": COSTS, "holdout": 0.3, "seed": 7}
    run = solve("limits", customers, 30, limits=STOCK, exact=True, **trial)
    same["limits"] = [run.summary.welfare_gain, [each.name for each in run.summary.limits]]
    run.policy().save(folder / "limits.json")
    run = solve("text-ids", customers, 30, text_ids=True, **trial)
    same["text-ids"] = [totals(run), run.allocation.holdout.tolist()]
    solve("mixed-ids", folder / "guests.csv", 30, **trial).policy().save(folder / "mixed-ids.json")

    table = pd.read_csv(customers)
    benefit = table[["benefit_small", "benefit_large"]]
    same["matrix"] = ps.solve_matrix(benefit.to_numpy(), [1, 2.5], 30).assignment().tolist()
    policy = ps.solve(customers, 30, **trial).policy()
    same["policy"] = policy.apply(table).alternative.tolist()
    pacer = policy.paced(budget=30, arrivals=80)
    for individual, options in arrivals(table[:40]):
        pacer.choose(individual, options)
    pacer.save(folder / "pacer.json")
    same["pacer"] = [pacer.arrived, 0 < pacer.spent <= 30]


def arrivals(customers):
    for row in customers.itertuples():
        benefits = {"small": row.benefit_small, "large": row.benefit_large}
        yield row.individual, {name: (COSTS[name], benefits[name]) for name in COSTS}


def likeliest(made, count):
    offers = made.offers.sort_values("acceptance_probability", ascending=False)
    return offers.drop_duplicates("individual")[["individual", "alternative"]].head(count)


def write_offers(folder, found):
    people, same = folder / "people.parquet", found["same"]

    def offer(name, table, **options):
        made = ps.offer(table, 25, **options)
        made.save(folder / name, format="csv")
        assert ps.verify(folder / name)
        return made

    same["menu"] = outlook(offer("menu", people, min_incentive=0.5, round_to=0.1))
    same["queue"] = outlook(offer("queue", people, rule="paper"))
    same["posted"] = outlook(offer("posted", people, rule="posted", round_to=0.01))
    terms = {"holdout": 0.2, "seed": 7, "max_contacts": 20, "contact_cost": 0.01, "refit": True}
    first = offer("round-1", people, rounds=2, round_to=0.1, limits=SEATS, keep="zone", **terms)
    same["round-1"] = [outlook(first), records(first.offers), first.holdout.individual.tolist()]
    likeliest(first, 2).assign(accepted=["yes", "no reply"]).to_csv(folder / "1.csv", index=False)
    answered = {"previous": folder / "round-1", "responses": folder / "1.csv", "keep": "zone"}
    second = offer("round-2", people, **answered)
    same["round-2"] = [second.summary.committed, records(second.accepted)]
    likeliest(second, 1).to_csv(folder / "2.csv", index=False)
    answered = {"previous": folder / "round-2", "responses": folder / "2.csv", "keep": "zone"}
    closed = offer("closed", people, close=True, **answered)
    same["closed"] = [closed.summary.closed, len(closed.accepted)]
    offer("mixed-round", folder / "visitors.parquet", rounds=2, round_to=0.1, holdout=0.3, seed=7)

    played = ps.simulate(people, 25, rule=["paper", "menu"], holdout=0.1, seed=1)
    played.save(folder / "simulation.json")
    same["simulate"] = [pick(each, "rule", "spent", "welfare_gain") for each in played.rules]
    fit = ps.estimate(MODEL, data=people)
    fit.save(folder / "fit.json")
    same["estimate"] = [fit.coefficients, fit.scale]
    with ps.prepare(MODEL, fit, data=people, seed=2) as made:
        same["prepare"] = totals(ps.solve(made.save(folder / "prepared"), 12))


def write_evaluations(folder, found):
    trial = folder / "trial.parquet"
    measured = ps.evaluate(trial, 300, costs=COSTS, group="country", replicates=100)
    measured.save(folder / "experiment", format="csv")
    found["same"]["experiment"] = pick(measured.summary, "spent", "predicted_gain", "individuals")
    found["estimate"]["experiment"] = pick(measured.summary, "measured_gain", "standard_error")
    table = pd.read_parquet(trial)
    for name in COSTS:
        sign = (table.assigned == name) * 3.0 - (table.assigned == "none") * 3.0
        table[f"score_{name}"] = table.outcome * sign
    scored = ps.evaluate(table.drop(columns=["assigned", "outcome"]), 300, costs=COSTS)
    found["same"]["scores"] = scored.summary.measured_gain

    run = ps.solve(trial, 300, costs=COSTS, holdout=0.3, seed=7)
    noise = np.random.default_rng(4).normal(0, 1, 600)
    outcomes = run.allocation[["individual"]].assign(outcome=run.allocation.gain / 2 + noise)
    measured = ps.evaluate(run, outcomes=outcomes)
    measured.save(folder / "against-holdout")
    found["estimate"]["holdout"] = pick(measured.summary, "measured_gain", "standard_error")


def write(folder):
    found = {"same": {}, "gain": {}, "estimate": {}}
    write_inputs(folder)
    for step in (write_runs, write_offers, write_evaluations):
        step(folder, found)
    return found


def reopen(folder):
    """What the stored results say. All of it must stay."""
    found = {}
    for name, (source, who) in RUNS.items():
        run, table = ps.load(folder / name), folder / source
        checked, why = run.verify(input=table), run.explain(who, input=table)
        found[name] = [totals(run), checked.ok, pick(why, "alternative", "incentive", "gain")]
    found["at"] = totals(ps.load(folder / "head").at(budget=18))
    for name, source in ROUNDS.items():
        checked = ps.verify(folder / name, input=folder / source)
        who = pd.read_parquet(folder / name / "offers").individual.head(1).tolist() or [7]
        why = ps.explain(folder / name, who[0], input=folder / source).to_frame()
        found[name] = [checked.ok, records(why[["alternative", "incentive"]])]

    nobody = pd.DataFrame({"individual": [], "alternative": []}, dtype=str)
    later = ps.offer(
        folder / "visitors.parquet", 25, previous=folder / "mixed-round", responses=nobody
    )
    found["mixed-round goes on"] = sorted(later.holdout.individual)
    closed = ps.offer(
        folder / "people.parquet",
        25,
        previous=folder / "round-2",
        responses=folder / "2.csv",
        close=True,
    )
    found["round-2 closes"] = [closed.summary.committed, records(closed.accepted[["incentive"]])]

    customers = pd.read_csv(folder / "customers.csv")
    policy = ps.Policy.load(folder / "limits.json")
    found["limits.json"] = [
        policy.choose(individual, options, country=country)
        for (individual, options), country in zip(
            arrivals(customers), customers.country, strict=True
        )
    ]
    policy = ps.Policy.load(folder / "mixed-ids.json")
    found["mixed-ids.json"] = [
        [policy.choose(str(individual), options) for individual, options in arrivals(customers)],
        policy.apply(folder / "guests.csv").holdout.tolist(),
        ps.load(folder / "mixed-ids").policy().apply(folder / "guests.csv").holdout.tolist(),
    ]
    pacer = ps.Pacer.load(folder / "pacer.json")
    found["pacer.json"] = [pacer.arrived, pacer.spent]
    for name in ("experiment", "against-holdout"):
        measured = ps.Evaluation.load(folder / name)
        groups = [dataclasses.asdict(each) for each in measured.summary.groups or ()]
        found[name] = [measured.summary.interval, groups]
    with ps.prepare(MODEL, folder / "fit.json", data=folder / "people.parquet", seed=2) as made:
        found["fit.json"] = totals(ps.solve(made.table, 12))
    found["prepared"] = totals(ps.solve(folder / "prepared", 12))
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", ps.PersincentWarning)
    home = Path(sys.argv[1])
    written = write(home)
    with contextlib.closing(ps.solve(home / "people.parquet", 12, engine="spark", seed=3)) as run:
        run.save(home / "on-spark", format="csv")
    print(json.dumps({"write": written, "reopen": reopen(home)}))
