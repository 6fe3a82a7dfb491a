"""The ledger: shared by processes, whole after a kill or a full disk, and a log to evaluate."""

import multiprocessing
import pickle
import random
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, Pacer, RunError, evaluate, solve
from persincent_spark.serving.pacing import ledger
from tests.coupons.shops import FACES, OFFERS, READING, Shop
from tests.serving.weeks import COSTS, Caps, Week
from tests.support import environment, may_warn, run_process, slow_on_spark, warns

GOOD = {"five": (5, 90)}


@pytest.fixture(scope="module")
def policy():
    groups = pd.DataFrame({"group": [3], "max_spend": [300]})
    return Caps(3000, 60).run(Week.of(0, 3000), group="region", group_budgets=groups).policy()


def read(path, query):
    with closing(sqlite3.connect(path)) as connection:
        return pd.read_sql(query, connection)


def test_four_processes_with_retries_and_fifty_kills(policy, tmp_path):
    policy.save(tmp_path / "policy.json")
    rng, script = random.Random(1), Path(__file__).with_name("service.py")

    def start(seed):
        command = [sys.executable, script, tmp_path, str(seed)]
        return seed, subprocess.Popen(command, env=environment(), stderr=subprocess.PIPE)

    def kill(seed, worker):
        """At a random moment, once it is serving."""
        notes, deadline = tmp_path / f"received-{seed}.txt", time.monotonic() + 60
        while worker.poll() is None and time.monotonic() < deadline:
            if notes.exists() and notes.stat().st_size:
                break
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 0.05))
        worker.kill()
        assert (worker.communicate()[1], worker.returncode) == (b"", -9)

    workers = [start(seed) for seed in range(4)]
    try:
        for seed in range(4, 54):
            at = rng.randrange(4)
            kill(*workers[at])
            workers[at] = start(seed)
        deadline = time.monotonic() + 120  # until they have fought for the last of each cap
        with Pacer.load(tmp_path / "week.db") as watched:
            while watched.arrived < 4500 and time.monotonic() < deadline:
                time.sleep(0.05)
    finally:
        for _, worker in workers:
            worker.kill()
            worker.communicate()

    lines = [line for path in tmp_path.glob("received-*") for line in path.read_text().splitlines()]
    received = {(int(who), name) for who, name in map(str.split, lines)}
    rows = read(tmp_path / "week.db", "SELECT individual, alternative FROM decisions")
    print(f"\n{len(lines):,} answers, for {len(rows):,} customers")
    assert rows.individual.is_unique and len(lines) > 2 * len(received)
    assert received <= set(rows.itertuples(index=False, name=None))
    cost = rows.alternative.map(COSTS).fillna(0)
    totals = {"stock": (cost == 10).sum(), "group 3": cost[rows.individual % 5 == 3].sum()}
    pacer = Pacer.load(tmp_path / "week.db")
    assert (pacer.spent, pacer.used, pacer.arrived) == (cost.sum(), totals, len(rows))
    print(f"spent {cost.sum():g} of 3000; {totals}")
    assert 2997 < cost.sum() <= 3000 and totals["stock"] <= 80 and totals["group 3"] <= 150
    assert read(tmp_path / "week.db", "PRAGMA integrity_check").iloc[0, 0] == "ok"


def serve(pacer, first):
    for who in range(first, first + 300):
        pacer.choose(who, GOOD, group=1)


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_forked_workers_go_on_after_their_parent_has_closed_it(policy, tmp_path):
    pacer = policy.paced(3000, 500, ledger=tmp_path / "week.db")
    pacer.choose(-1, GOOD, group=1)
    context = multiprocessing.get_context("fork")
    workers = [context.Process(target=serve, args=(pacer, 200 * at)) for at in range(4)]
    for worker in workers:
        worker.start()
    while any(worker.is_alive() for worker in workers):
        assert pacer.spent <= 3000
        pacer.close()
    assert [worker.exitcode for worker in workers] == [0] * 4
    assert (pacer.arrived, pacer.spent) == (901, 3000)


def test_threads_may_begin_and_share_one(policy, tmp_path):
    def work(at):
        serve(policy.paced(3000, 1000, ledger=tmp_path / "week.db"), 100 * at)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(8)))
    with Pacer.load(tmp_path / "week.db") as pacer:
        assert (pacer.arrived, pacer.spent) == (1000, 3000)
    assert [each.name for each in tmp_path.iterdir()] == ["week.db"]


FULL_DISK = """
import resource, signal, sys
from persincent_spark import Pacer, RunError
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
pacer, most = Pacer.load(sys.argv[1]), resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, most[1]))
try:
    for who in range(500):
        pacer.choose(who, {"five": (5, 90)}, group=1)
except RunError as error:
    print(error)
assert 0 < pacer.arrived == who and pacer.spent == 5 * who
resource.setrlimit(resource.RLIMIT_FSIZE, most)
assert pacer.choose(who, {"five": (5, 90)}, group=1) == "five"
print(who)
"""


def test_a_full_disk_loses_nothing(policy, tmp_path):
    policy.paced(3000, 1000, ledger=tmp_path / "week.db")
    result = run_process(sys.executable, "-c", FULL_DISK, tmp_path / "week.db")
    message, last = result.out.splitlines()
    assert "If the disk is full, make room and ask again" in message, result.err
    given = read(tmp_path / "week.db", "SELECT individual FROM decisions").individual
    assert given.tolist() == list(range(int(last) + 1))


def test_a_lock_that_is_never_let_go_is_an_error(policy, tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "PATIENCE", 0.05)
    pacer = policy.paced(3000, 1000, ledger=tmp_path / "week.db")
    with closing(sqlite3.connect(tmp_path / "week.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(RunError, match="has been locked"):
            pacer.choose(1, GOOD, group=1)
    assert (pacer.choose(1, GOOD, group=1), pacer.spent) == ("five", 5)


def test_another_pacers_ledger_is_refused_and_stays_as_it_is(policy, tmp_path):
    path = tmp_path / "it's ?#% week.db"
    with policy.paced(3000, 1000, ledger=path) as pacer:
        pacer.choose(1, GOOD, group=1)
    before = path.read_bytes()
    other = Caps(3000, 60).run(Week.of(1, 300)).policy()
    for attempt, words in (
        (lambda: other.paced(3000, 1000, ledger=path), "begun with another policy"),
        (lambda: policy.paced(2000, 1000, ledger=path), "a budget of 3000, not 2000"),
        (lambda: policy.paced(3000, start=0, end=9, ledger=path), "1,000 arrivals, not the period"),
        (
            lambda: policy.paced(3000, 1000, limits={"stock": 9}, ledger=path),
            "'stock' is .None, 60",
        ),
        (lambda: pacer.save(path, overwrite=True), "will not be replaced"),
        (lambda: policy.save(path, overwrite=True), "will not be replaced"),
        (lambda: type(policy).load(path), "`Pacer.load` opens it"),
    ):
        with pytest.raises(InputError, match=words):
            attempt()
    assert path.read_bytes() == before


def test_other_files_are_refused_and_stay_as_they_are(policy, tmp_path):
    (tmp_path / "notes.txt").write_text("some notes\n" * 99)
    with closing(sqlite3.connect(tmp_path / "shop.db")) as connection:
        connection.execute("CREATE TABLE orders (id)")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for path, words in (
        (tmp_path / "notes.txt", "is not a ledger"),
        (tmp_path / "shop.db", "another program's database"),
        (tmp_path / "no" / "week.db", "does not exist"),
        (tmp_path, "cannot use the ledger"),
        ("s3://bucket/week.db", "this host's own disk"),
        (":memory:", "this host's own disk"),
    ):
        with pytest.raises(InputError, match=words):
            policy.paced(3000, 1000, ledger=path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_its_file_and_its_pickle_lead_to_the_ledger(policy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pacer = policy.paced(3000, 1000, ledger="week.db")
    pacer.save("pacer.json")
    monkeypatch.chdir(tmp_path.parent)
    copies = Pacer.load(tmp_path / "pacer.json"), pickle.loads(pickle.dumps(pacer)), pacer
    for who, each in enumerate(copies):
        assert (each.choose(who, GOOD, group=1), each.spent) == ("five", 5 * who + 5)
        each.close()
    (tmp_path / "week.db").unlink()
    with pytest.raises(InputError, match="does not exist"):
        Pacer.load(tmp_path / "pacer.json")
    with pytest.raises(RunError, match="has been deleted"):
        pacer.choose(9, GOOD, group=1)
    assert not (tmp_path / "week.db").exists()


def test_its_table_keeps_users_text_and_leaves_out_what_was_not_left(tmp_path):
    name, who = "x'); DROP TABLE decisions; --", 'a"\0b'
    table = pd.DataFrame({"individual": ["p", "q"], "alternative": name, "cost": 1, "benefit": 5})
    limits = [{"name": "grams", "measure": "grams", "max": 2}]
    policy = solve(table.assign(grams=1), 9, limits=limits).policy()
    pacer = policy.paced(9, 3, ledger=tmp_path / "week.db")
    options = {name: np.array([1, 5], np.float32), "absent": (None, np.nan)}
    for at, each in enumerate((who, 7)):
        pacer.choose(each, options, at=at, grams={name: np.int64(2)}, password="secret")
    pacer.settle(who, 0.5)
    found = pacer.to_frame()
    assert found.drop(columns=[f"cost_{name}", f"benefit_{name}"]).to_dict("list") == {
        "decision": [1, 2],
        "individual": [who, "7"],
        "arrival": [0, 1],
        "default_alternative": ["none", "none"],
        "alternative": [name, "none"],
        "incentive": [1, 0],
        "gain": [5, 0],
        "holdout": [False, False],
        "on_plan": [True, True],
        "propensity": [1, 1],
        "paid": [0.5, 0],
        f"grams_{name}": [2, 2],
    }
    assert found[f"benefit_{name}"].fillna(-1).tolist() == [5, -1]
    with pytest.raises(InputError, match="only a pacer with a ledger"):
        policy.paced(9, 3).to_frame()


def week_of(rng, policy, customers, budget, path):
    """A shop's week through a pacer: the shop, the pacer, each one's arm, and the outcomes."""
    shop, pacer = Shop.of(rng, customers, 1.1), policy.paced(budget, customers, ledger=path)
    benefits, chances = (shop.matrix(stem).to_numpy().tolist() for stem in ("benefit", "use"))
    for who, country in enumerate(shop.table.country):
        values = zip(FACES.values(), benefits[who], chances[who], strict=True)
        pacer.choose(who, dict(zip(OFFERS, values, strict=True)), country=country)
    arms = shop.arms(pacer.to_frame())
    return shop, pacer, arms, shop.outcomes(rng, arms)


def planned(rng, customers, budget):
    """With other headers than a ledger has, and a stock that exploration alone nearly uses up."""
    table = Shop.of(rng, customers).table.rename(columns=lambda n: n.replace("benefit", "uplift"))
    limits = [
        {"measure": "people", "alternative": "ten", "max": customers // 10},
        {"measure": "spend", "country": "DE", "max": budget * 0.45},
    ]
    names = {"individual": "customer", "benefit": "uplift", **READING}
    table = table.rename(columns={"individual": "customer"})
    return solve(table, budget, limits=limits, explore=0.3, fixed_cost=0.1, **names).policy()


@may_warn("a few outcomes .*carry", "every outcome in the log is above 0")
@slow_on_spark
def test_it_is_a_log_to_evaluate(cli, engine, tmp_path):
    rng, path = np.random.default_rng(2), tmp_path / "week.db"
    policy = planned(rng, 3000, 3000)
    shop, pacer, arms, outcomes = week_of(rng, policy, 3000, 3000, path)
    plain = outcomes.drop(columns="paid").rename(columns={"individual": "customer"})
    with pytest.raises(InputError, match="are not settled"):
        evaluate(path, outcomes=plain, paid="paid")
    with warns("the spend is as predicted, since .* are not settled"):
        assert evaluate(path, outcomes=plain).summary.measured_spend is None
    for who, paid in enumerate(outcomes.paid):
        pacer.settle(who, paid)

    log = pacer.to_frame()
    own = evaluate(path, outcomes=plain, engine=engine).summary
    assert abs(own.measured_gain - shop.true_gain(arms * log.on_plan)) < 3 * own.standard_error
    given = log[log.on_plan & (log.alternative != "none")]
    assert own.measured_spend == pytest.approx(given.paid.sum() + 0.1 * len(given))

    stacked = pd.concat([log[:1000], log[1000:]]).merge(outcomes.drop(columns="paid"))
    assert evaluate(stacked, paid="paid", fixed_cost=0.1).summary.measured_gain == own.measured_gain

    policy.save(tmp_path / "policy.json")
    plain.to_csv(tmp_path / "outcomes.csv", index=False)
    flags = "--outcomes", tmp_path / "outcomes.csv", "--policy", tmp_path / "policy.json"
    by_command = cli("evaluate", path, *flags, "--engine", engine, "--json").json
    joined = evaluate(log.merge(outcomes.drop(columns="paid")), policy=policy, paid="paid").summary
    assert by_command["measured_gain"] == joined.measured_gain
    assert by_command["measured_spend"] == joined.measured_spend
    following = solve(shop.table, 3000, evaluation=evaluate(path, 1500, outcomes=plain), **READING)
    assert following.summary.measured_gain > 0


@pytest.mark.cluster
@may_warn("a few outcomes .*carry", "every outcome in the log is above 0", "no chance in the log")
def test_intervals_from_a_ledger_cover_the_truth(tmp_path):
    rng, covered = np.random.default_rng(3), []
    policy = planned(rng, 4000, 4000)
    as_planned = policy.to_dict()
    del as_planned["terms"]["explore"]
    for week in range(200):
        path = tmp_path / f"{week}.db"
        shop, pacer, arms, outcomes = week_of(rng, policy, 4000, 4000, path)
        log = pacer.to_frame()
        offers = (
            type(policy)
            .from_dict(as_planned)
            .apply(
                log.drop(columns=["alternative", "redemption"]).rename(
                    columns={"individual": "customer"}
                ),
                benefit="benefit",
                redemption="redemption",
                cost="cost",
            )
        )
        of_policy = shop.arms(
            log[["individual"]].merge(offers, how="left").fillna({"alternative": "none"})
        )
        truths = shop.true_gain(arms * log.on_plan), shop.true_gain(of_policy)
        found = [
            evaluate(path, outcomes=outcomes, paid="paid", policy=each).summary
            for each in (None, policy)
        ]
        errors = [
            (s.measured_gain - t) / s.standard_error for s, t in zip(found, truths, strict=True)
        ]
        covered.append(np.abs(errors) < 1.96)
        pacer.close()
        path.unlink()
    own, of_policy = np.mean(covered, axis=0)
    print(f"\ncovered: the pacer's own offers {own:.1%}, its policy {of_policy:.1%}")
    assert min(own, of_policy) >= 0.91


@may_warn("every outcome in the log is above 0")
def test_its_sql_table_is_a_log_too_and_any_text_is_an_id(tmp_path):
    week, path = Week.of(0, 400), tmp_path / "week.db"
    pacer = solve(week.table(), 400, costs=COSTS, holdout=0.3).policy().paced(400, 400, ledger=path)
    for who, options, *_ in week.arrivals():
        pacer.choose(f"\ud800{who}", options)
    log = read(path, "SELECT * FROM decisions")
    log = log.assign(outcome=log.gain + np.arange(400) % 3)
    found = evaluate(log).summary
    assert found.measured_gain == evaluate(path, outcomes=log).summary.measured_gain
    assert found.measured_gain == pytest.approx(log.gain.sum(), rel=0.15)


def test_what_cannot_be_evaluated_says_why(policy, tmp_path):
    path, outcomes = tmp_path / "week.db", pd.DataFrame({"individual": [1], "outcome": [0]})
    pacer = policy.paced(3000, 1000, ledger=path)
    with pytest.raises(InputError, match="no decisions yet"):
        evaluate(path, outcomes=outcomes)
    pacer.choose(1, GOOD, group=1)
    for options, words in (
        ({}, "is measured with outcomes="),
        ({"outcomes": outcomes}, "left nothing to chance"),
        ({"outcomes": outcomes, "benefit": "x"}, "a ledger has its own"),
    ):
        with pytest.raises(InputError, match=words):
            evaluate(path, **options)
