import json
import shutil

import pandas as pd
import pytest

from persincent_spark import InputError, solve, verify
from persincent_spark.allocation import hulls
from persincent_spark.kernels import hull
from tests.allocation.oracles import instance
from tests.support import CASES, GREEDY_GAP, UNSPENT, warns


@pytest.fixture
def run(cli, tmp_path):
    pd.read_csv(CASES / "commuters.csv").assign(account="FR76").to_csv(
        tmp_path / "in.csv", index=False
    )
    flags = ("--budget", 5, "--keep", "account", "--format", "csv", "--out", tmp_path / "run")
    assert cli("solve", tmp_path / "in.csv", *flags).status == 0
    return tmp_path / "run"


def rewrite(folder, change):
    table = change(pd.read_parquet(folder))
    shutil.rmtree(folder)
    folder.mkdir()
    table.to_parquet(folder / "part-0.parquet", index=False)


def restate(run, **values):
    path = run / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | values))


def with_row(who, **values):
    def change(table):
        table.loc[table.individual == who, list(values)] = list(values.values())
        return table

    return change


@warns(GREEDY_GAP, UNSPENT)
def test_sound_runs_pass_without_the_hull_code(monkeypatch):
    runs = [
        solve(instance(s, 15, decimals=(None, 15)[s % 4 == 0]), s % 30 or None) for s in range(100)
    ]
    for module in (hull, hulls):
        monkeypatch.setattr(module, "lp_extremes", None)
    for run in runs:
        result = verify(run)
        assert result.failures == []
        assert result.upper_bound == pytest.approx(run.summary.welfare_gain + run.summary.gap_bound)


def test_on_each_engine(engine, run, cli):
    assert cli("verify", run, "--engine", engine, "--json").json["upper_bound"] == 18.5
    rewrite(run / "allocation", with_row("ben", incentive=2.99))
    result = cli("verify", run, "--engine", engine)
    assert result.status == 1
    assert "too small to move her in 1 row:\n  individual ben, alternative bus: 2.99" in result.out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (with_row("ben", incentive=3.5), "more than she needs"),
        (with_row("ben", incentive=float("nan")), "too small"),
        (
            with_row("ben", alternative="bike"),
            "no such alternative in 1 row:\n  individual ben, alternative bike",
        ),
        (with_row("ben", gain=11.0), "gain is not the input's"),
        (with_row("ben", account="CH93"), "account is not the input's"),
        (with_row("ben", default_alternative="bus"), "default_alternative is not"),
        (with_row("cyd", individual="eve"), "no such individual"),
        (with_row("dee", alternative="bike", incentive=2.0, gain=5.0), "over its budget"),
        (
            with_row("ben", alternative="car", incentive=0.0, gain=0.0),
            "gives spent as 4.0, but it is 1.0",
        ),
        (lambda table: table.iloc[1:], "leaves an individual out"),
        (lambda table: table.iloc[:0], "leaves an individual out"),
        (lambda table: pd.concat([table, table.iloc[:1]]), "more than once"),
        (lambda table: table.drop(columns="incentive"), "columns do not match"),
    ],
)
def test_a_tampered_allocation_fails(change, message, run, cli):
    rewrite(run / "allocation", change)
    result = cli("verify", run)
    assert (result.status, message in result.out) == (1, True), result


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"welfare_gain": 17.0}, "welfare_gain as 17.0"),
        ({"shifted": 3}, "shifted as 3"),
        ({"budget": 3.0}, "over its budget"),
        ({"gap_bound": 2.4}, "only 2.5 is confirmed"),
        ({"optimal": True}, "optimal is True"),
        ({"split_item": None}, "yet no split item"),
        (
            {"split_item": None, "marginal_price": None, "gap_bound": 0, "optimal": True},
            "only 7.99",
        ),
    ],
)
def test_a_tampered_summary_fails(values, message, run):
    restate(run, **values)
    assert message in " ".join(verify(run).failures)


@pytest.mark.parametrize(
    "values", [{"budget": "5"}, {"spent": None}, {"input": {}}, {"curve_origin": 3}]
)
def test_an_unusable_summary_is_named(values, run, cli):
    restate(run, **values)
    result = cli("verify", run)
    assert (result.status, "is damaged" in result.err) == (2, True)


def test_a_consistent_but_poor_allocation_fails_the_lagrangian(run):
    rewrite(run / "allocation", with_row("ben", alternative="car", incentive=0.0, gain=0.0))
    rewrite(run / "allocation", with_row("dee", alternative="bike", incentive=2.0, gain=5.0))
    restate(run, spent=3.0, welfare_gain=11.0)
    assert "is confirmed" in verify(run).failures[0]


def test_damaged_files_fail(run):
    sheet = run / "allocation.csv"
    sheet.write_bytes(sheet.read_bytes().replace(b",3,", b",30,"))
    assert "allocation.csv is not the allocation" in verify(run).failures[0]
    rewrite(run / "curve", lambda table: table.iloc[:3])
    assert "lost or gained rows" in verify(run).failures[0]
    next((run / "allocation").iterdir()).write_bytes(b"PAR1")
    assert "truncated" in verify(run).failures[0]
    shutil.rmtree(run / "allocation")
    assert "no Parquet files" in verify(run).failures[0]


@pytest.mark.parametrize(
    "edit", [("walk,2.0", "walk,2.5"), ("walk,2.0", "walk,"), ("walk", "foot")]
)
def test_a_changed_input_fails(edit, run, cli):
    source = run.parent / "in.csv"
    source.write_text(source.read_text().replace(*edit))
    result = cli("verify", run)
    assert (result.status, "is not the run's input" in result.out) == (1, True)


def test_a_moved_input_is_given_again(run, cli, tmp_path):
    moved = (run.parent / "in.csv").rename(run.parent / "moved.csv")
    assert cli("verify", run).status == 2
    assert cli("verify", run, "--input", moved).status == 0
    solve(pd.read_csv(moved), 4).save(tmp_path / "from-memory")
    with pytest.raises(InputError, match="give it again"):
        verify(tmp_path / "from-memory")
    assert verify(tmp_path / "from-memory", input=moved).ok


def test_an_input_that_no_longer_reads_fails(run, cli):
    source = run.parent / "in.csv"
    source.write_text(source.read_text().replace("utility", "worth"))
    result = cli("verify", run)
    assert (result.status, "no longer reads as it did" in result.out) == (1, True)


def test_a_kept_list_passes(tmp_path):
    table = pd.read_csv(CASES / "commuters.csv").assign(tags=[["a", "b"]] * 11)
    solve(table, 5, keep="tags").save(tmp_path / "run")
    assert verify(tmp_path / "run", input=table).failures == []


@warns(GREEDY_GAP)
def test_a_run_that_spends_nothing_verifies_whatever_the_grid_rounds():
    for seed in range(60):
        table = instance(seed, 20, costs=False, weights=False, decimals=0)
        table[["utility", "social"]] /= 3
        assert solve(table, 3).at(max_price=0).verify().failures == [], seed
