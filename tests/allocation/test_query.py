import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from persincent_spark import InputError, PersincentWarning, apply_price, explain, load, solve
from persincent_spark.engines import parquet
from tests.allocation.oracles import choices, instance
from tests.allocation.test_greedy import assert_same
from tests.support import CASES, GREEDY_GAP, UNSPENT, frame, may_warn, slow_on_spark, warns


@pytest.fixture
def small_files(sizes):
    sizes.result_group_rows = 4
    sizes.result_file_rows = 12


@pytest.fixture
def commuters(cli, tmp_path):
    assert (
        cli("solve", CASES / "commuters.csv", "--budget", 1, "--out", tmp_path / "run").status == 0
    )
    return tmp_path / "run"


@slow_on_spark
@may_warn(GREEDY_GAP, UNSPENT)
def test_a_query_equals_a_fresh_solve(engine, small_files, tmp_path):
    for seed in range(20 if engine == "local" else 1):
        table = instance(seed, 40, costs=seed % 3 == 0, weights=seed % 2 == 0, groups=2)
        solve(table, 5, engine=engine, partitions=3).save(tmp_path / str(seed))
        saved = load(tmp_path / str(seed), engine=engine)
        for budget in (
            np.random.default_rng(seed).uniform(0, 90, 4 if engine == "local" else 2).round(1)
        ):
            assert_same(saved.at(budget=budget), solve(table, budget))
    saved.at(max_steps=20).save(tmp_path / "again")
    again = load(tmp_path / "again")
    assert_same(again.at(budget=33), solve(table, 33))
    assert len(again.changes) == sum(again.summary.changes.values()) > 0


@pytest.mark.cluster
def test_every_cut_of_a_curve_on_spark(spark):
    table = instance(5, 4, 3, costs=False, weights=False, decimals=0)
    table = pd.concat([table, pd.read_csv(CASES / "commuters.csv")])
    run, local = solve(table, engine="spark", partitions=3), solve(table)
    for steps in range(local.summary.steps + 1):
        assert (
            run.at(max_steps=steps).summary.split_item
            == local.at(max_steps=steps).summary.split_item
        )
    for asked in ({"max_price": 0.3}, {"max_price": 0}, {"target": 17}):
        assert run.at(**asked).summary.spent == local.at(**asked).summary.spent


@pytest.mark.parametrize(
    ("flag", "value", "spent", "gain"),
    [
        ("--target", 0, 0, 0),
        ("--target", 16, 4, 16),
        ("--target", 16.01, 6, 21),
        ("--max-price", 0, 0, 0),
        ("--max-price", 0.2999, 1, 6),
        ("--max-price", 0.3, 4, 16),
        ("--max-price", 1 / 6, 1, 6),
        ("--max-steps", 3, 6, 21),
        ("--max-steps", 10**30, 9, 24),
    ],
)
def test_questions(flag, value, spent, gain, commuters, cli):
    answer = cli("query", commuters, flag, value, "--json").json
    assert (answer["budget"], answer["spent"], answer["welfare_gain"]) == (spent, spent, gain)
    assert answer["optimal"]


def test_an_unreachable_target_names_the_most(commuters, cli):
    result = cli("query", commuters, "--target", 25)
    assert (result.status, "the most is 24.0, for 9.0" in result.err) == (2, True)
    with pytest.raises(InputError, match="exactly one of"):
        load(commuters).at(budget=1, target=2)


def test_a_query_reads_only_the_row_groups_at_the_cut(small_files, tmp_path, monkeypatch):
    solve(instance(2, 300)).save(tmp_path / "run")
    read, original = [], pq.ParquetFile.read_row_group
    monkeypatch.setattr(pq.ParquetFile, "read_row_group", lambda *a: read.append(a) or original(*a))
    monkeypatch.setattr(parquet, "read_column", lambda *_: pytest.fail("read a whole column"))
    run = load(tmp_path / "run")  # reads those at its own cut, to check them
    assert len(read) <= 3
    read.clear()
    assert run.at(max_steps=150).summary.steps == 150
    assert len(read) <= 3


def test_a_top_up_lists_its_changes(commuters, cli, tmp_path):
    summary = cli("query", commuters, "--budget", 9, "--out", tmp_path / "more", "--json").json
    assert summary == json.loads((tmp_path / "more" / "summary.json").read_text())
    assert summary["changes"] == {"new": 2, "changed": 1, "withdrawn": 0}
    changes = pd.read_parquet(tmp_path / "more" / "changes")
    columns = ["individual", "change", "previous_alternative", "previous_incentive", "incentive"]
    assert changes[columns].to_numpy().tolist() == [
        ["ana", "changed", "bus", 1, 4],
        ["ben", "new", "car", 0, 3],
        ["dee", "new", "car", 0, 2],
    ]
    assert cli("verify", tmp_path / "more").status == 0
    less = ("query", tmp_path / "more", "--budget", 4, "--overwrite", "--json", "--out")
    assert "will not be replaced" in cli(*less, tmp_path / "more").err
    assert cli(*less, tmp_path / "less").json["changes"] == {"new": 0, "changed": 1, "withdrawn": 1}


@warns(GREEDY_GAP, UNSPENT)
def test_raising_a_greedy_budget_lowers_no_incentive():
    for seed in range(30):
        changes = solve(instance(seed, 30), seed).at(budget=seed + 15).changes
        assert (changes.incentive > changes.previous_incentive).all()


def test_after_exact_a_top_up_can_withdraw_and_says_so():
    run = solve(CASES / "commuters.csv", 3.5, exact=True)
    with pytest.warns(PersincentWarning, match="can lower or withdraw"):
        more = run.at(budget=4)
    assert (more.summary.method, more.summary.welfare_gain) == ("greedy", 16)
    assert more.changes.set_index("individual").change.to_dict() == {
        "ben": "new",
        "dee": "withdrawn",
    }


@may_warn(UNSPENT)
def test_the_marginal_price_decides_each_individual_alone(engine):
    for seed in range(10 if engine == "local" else 1):
        table = instance(seed, 60, decimals=6)
        run = solve(table, 25, round_to=0.001)
        arrivals = table[table.individual.isin(table.individual.unique()[::2])]
        offers = frame(apply_price(arrivals, run, engine=engine))
        assert (
            dict(zip(offers.individual, offers.alternative, strict=True)).items()
            <= choices(run).items()
        )
        assert len(offers) == 30
    assert apply_price(CASES / "commuters.csv", 0.3).alternative.tolist() == [
        "bus",
        "car",
        "bike",
        "car",
    ]


def test_explain_names_what_dominates(engine, cli, tmp_path):
    cli("solve", CASES / "concavization.csv", "--budget", 4, "--out", tmp_path / "run")
    told = cli("explain", tmp_path / "run", "a", "--engine", engine, "--json").json
    assert [
        (o["alternative"], o["cost"], o["status"], o["dominated_by"]) for o in told["options"]
    ] == [
        ("p", 0, "start", []),
        ("q", 1, "LP-extreme", []),
        ("r", 1.5, "dominated", ["q"]),
        ("s", 3, "LP-extreme", []),
        ("t", 4, "LP-dominated", ["s", "u"]),
        ("u", 6, "LP-extreme", []),
        ("v", 6, "dominated", ["u"]),
        ("w", 8, "dominated", ["u"]),
    ]
    assert (told["alternative"], told["incentive"]) == ("s", 3)
    assert (told["next_alternative"], told["next_budget"]) == ("u", 6)


@warns(GREEDY_GAP, UNSPENT)
def test_explain_gives_the_budget_at_which_an_offer_changes():
    for seed in range(6):
        run = solve(instance(seed, 8), 2)
        for who, held in choices(run).items():
            told = explain(run, str(who))
            if told.next_budget is None:
                assert choices(run.at(budget=1e6))[who] == held
            else:
                assert choices(run.at(budget=told.next_budget))[who] == told.next_alternative
                assert choices(run.at(budget=told.next_budget - 1e-6))[who] == held


def test_explain_refuses_strangers_and_other_inputs(commuters, cli):
    assert "is offered 1 to move from car to bus" in cli("explain", commuters, "ana").out
    assert "no individual zed" in cli("explain", commuters, "zed").err
    other = cli("explain", commuters, "ana", "--input", CASES / "default_tie.csv")
    assert (other.status, "fingerprint" in other.err) == (2, True)
    assert cli("explain", commuters, "ana", "--input", CASES / "interleaved.csv").status == 0


def test_arrivals_are_read_as_the_run_s_input_was():
    plain = pd.read_csv(CASES / "commuters.csv")
    table = plain.assign(worth=plain.utility, utility=plain.utility / 10, social=-plain.social)
    run = solve(table.assign(email="x"), 5, utility="worth", emissions="social", keep="email")
    assert apply_price(table, run).incentive.tolist() == [1, 3, 0, 0]
    assert apply_price(plain, run, utility=None, social="social").incentive.tolist() == [1, 3, 0, 0]


def test_an_offer_that_costs_and_gains_nothing_shifts_nobody(engine):
    rows = [(1, "control", 0, 0), (1, "coupon", 2, 5), (2, "control", 0, 0), (2, "fee", -1, -9)]
    table = pd.DataFrame(rows, columns=["individual", "alternative", "cost", "benefit"])
    run = solve(table, 0, engine=engine)
    assert (run.summary.shifted, run.summary.steps) == (0, 1)
    assert frame(run.at(2).changes).change.tolist() == ["new"]
    statuses = {each.alternative: each.status for each in explain(run, 2).options}
    assert statuses == {"fee": "start", "none": "LP-extreme", "control": "dominated"}


def test_an_instant_is_explained_only_with_its_zone():
    when = pd.Timestamp("2026-03-01 04:30", tz="Europe/Paris")
    run = solve(pd.read_csv(CASES / "commuters.csv")[:2].assign(individual=when))
    assert explain(run, when).individual == explain(run, "2026-03-01T03:30:00Z").individual == when
    with pytest.raises(InputError, match="needs a time zone"):
        explain(run, when.tz_localize(None))
