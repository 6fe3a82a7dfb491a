"""A run that is damaged, replaced or closed never gives a figure."""

import copy
import json
import pickle
import shutil

import pandas as pd
import pytest

from persincent_spark import InputError, generate, load, offer, solve, verify
from tests.allocation.oracles import choices
from tests.fuzzing import as_json, mutants, statuses
from tests.support import CASES, frame

COMMUTERS = CASES / "commuters.csv"


@pytest.fixture
def run(tmp_path):
    solve(COMMUTERS, 5).save(tmp_path / "run")
    return tmp_path / "run"


def commands(run):
    return [
        ("query", run, "--budget", 9, "--out", run.parent / "other", "--overwrite"),
        ("explain", run, "ana"),
        ("compare", run),
        ("report", run, "--out", run.parent / "page.html", "--overwrite"),
    ]


def in_two_parts(folder, change=lambda table: table):
    table = change(pd.read_parquet(folder))
    shutil.rmtree(folder)
    folder.mkdir()
    table.iloc[:2].to_parquet(folder / "part-0.parquet", index=False)
    table.iloc[2:].to_parquet(folder / "part-1.parquet", index=False)


def lose_a_part(folder):
    in_two_parts(folder)
    (folder / "part-1.parquet").unlink()


def repeat_a_part(folder):
    in_two_parts(folder)
    shutil.copy(folder / "part-1.parquet", folder / "part-1 copy.parquet")


def drop_a_column(folder):
    in_two_parts(folder, lambda table: table.drop(columns="gain"))


def change_a_type(folder):
    in_two_parts(folder, lambda table: table.astype({"incentive": str}))


@pytest.mark.parametrize("table", ["curve", "starts", "allocation"])
@pytest.mark.parametrize("damage", [lose_a_part, repeat_a_part, drop_a_column, change_a_type])
def test_every_command_names_a_damaged_table(table, damage, run, cli):
    damage(run / table)
    for command in commands(run):
        result = cli(*command)
        assert (result.status, f"is damaged: {table}/" in result.err) == (2, True), result
    assert sorted(path.name for path in run.parent.iterdir()) == ["run"]
    assert cli("verify", run).status == 1


def test_parts_may_be_split_anew(run, engine):
    for table in ("curve", "starts", "allocation"):
        in_two_parts(run / table)
    assert load(run, engine=engine).at(9).summary.welfare_gain == 24
    repeat_a_part(run / "starts")
    with pytest.raises(InputError, match="it has 6, and the summary says 4"):
        load(run, engine=engine)


def test_the_curve_of_another_run_is_noticed(run):
    table = pd.read_csv(COMMUTERS)
    solve(table.assign(social=table.social / 2), 5).save(run.parent / "other")
    shutil.rmtree(run / "curve")
    shutil.copytree(run.parent / "other" / "curve", run / "curve")
    with pytest.raises(InputError, match="does not pass through the run's totals"):
        load(run)


def test_lost_changes_are_noticed(run):
    load(run).at(0).save(run.parent / "less")
    in_two_parts(run.parent / "less" / "changes", lambda table: table.iloc[1:])
    with pytest.raises(InputError, match="changes/ has lost"):
        load(run.parent / "less")


def test_a_loaded_run_does_not_mix_with_the_one_that_replaces_it(run, engine):
    loaded = load(run, engine=engine)
    larger = loaded.at(6)
    solve(COMMUTERS, 1).save(run, overwrite=True)
    assert loaded.summary.spent == 4
    uses = (
        lambda: loaded.allocation,
        lambda: larger.allocation,
        lambda: loaded.at(2),
        loaded.verify,
    )
    for use in uses:
        with pytest.raises(InputError, match="replaced or removed since it was opened"):
            use()
    assert load(run).allocation.incentive.sum() == 1


def test_a_closed_run_on_spark_says_so(spark, tmp_path):
    with solve(COMMUTERS, 5, engine="spark") as run:
        other = run.at(9)
        assert run.allocation.count() == 4
        run.save(tmp_path / "run")
    uses = (lambda: run.allocation, lambda: other.curve, lambda: run.save(tmp_path / "again"))
    for use in uses:
        with pytest.raises(InputError, match="This run is closed"):
            use()
    assert "Spent" in str(run)
    with pytest.raises(TypeError, match="`save` it"):
        pickle.dumps(run)
    with load(tmp_path / "run", engine="spark") as loaded:
        pass
    assert frame(loaded.allocation).incentive.sum() == 4


def test_offers_pickle_in_process_and_close_on_spark(engine):
    with offer(generate(50, seed=1), 20, engine=engine) as made:
        sent = frame(made.offers)
    if engine == "spark":
        with pytest.raises(InputError, match="is closed"):
            made.to_frame()
    else:
        pd.testing.assert_frame_equal(frame(pickle.loads(pickle.dumps(made)).offers), sent)


@pytest.mark.parametrize("exact", [False, True])
def test_a_run_in_process_pickles(exact, run):
    solved = solve(pd.read_csv(COMMUTERS), 5, exact=exact)
    runs = [solved, load(run), load(run).at(6)]
    expected, pickles = [choices(each) for each in runs], [pickle.dumps(each) for each in runs]
    shutil.rmtree(run)
    for original, chosen, data in zip(runs, expected, pickles, strict=True):
        again = pickle.loads(data)
        assert (again.summary, choices(again)) == (original.summary, chosen)
        assert verify(again).failures == []
    assert list(again.changes.individual) == ["dee"]
    assert again.at(9).summary.welfare_gain == 24
    assert choices(copy.deepcopy(solved)) == expected[0]


@pytest.mark.parametrize("kind", ["greedy", "exact", "groups"])
@pytest.mark.parametrize("count", [10, pytest.param(500, marks=pytest.mark.cluster)])
def test_no_edit_of_a_summary_gives_a_traceback(count, kind, tmp_path, cli):
    table = pd.read_csv(COMMUTERS).assign(weight=1.1, group=lambda t: t.individual < "c")
    table.astype({"group": str}).replace({"True": "north", "False": "south"}).to_csv(
        tmp_path / "in.csv", index=False
    )
    limits = pd.DataFrame({"group": ["north"], "min_spend": [None], "max_spend": [2.0]})
    options = {"greedy": {}, "exact": {"exact": True}, "groups": {"group_budgets": limits}}[kind]
    solve(tmp_path / "in.csv", 5, round_to=0.5, unavailable_beyond=1e9, **options).save(
        tmp_path / "run"
    )
    path = tmp_path / "run" / "summary.json"
    summary, seen = json.loads(path.read_text()), set()
    for seed, command in enumerate([*commands(tmp_path / "run"), ("verify", tmp_path / "run")]):
        texts = ((as_json(each), change) for each, change in mutants(summary, count, seed))
        allowed = {0, 1, 2} if command[0] == "verify" else {0, 2}
        seen |= statuses(cli, path, texts, *command, allowed=allowed)
    assert seen >= {0, 2}


@pytest.mark.parametrize(
    "text", ['{"input": null}', "[" * 100_000, '{"a":' * 900 + "1" + "}" * 900]
)
def test_a_summary_that_is_no_summary(text, run, cli):
    path = run / "summary.json"
    null = json.dumps(json.loads(path.read_text()) | {"input": None})
    path.write_text(null if "null" in text else text)
    for command in [*commands(run), ("verify", run)]:
        result = cli(*command)
        assert (result.status, "is damaged" in result.err) == (2, True), result


@pytest.mark.parametrize("round_to", [10**30, 0, -1])
def test_a_rounding_that_no_run_could_have(round_to, run, cli):
    summary = json.loads((run / "summary.json").read_text())
    summary["settings"]["round_to"] = round_to
    (run / "summary.json").write_text(json.dumps(summary))
    for command in [*commands(run), ("verify", run)]:
        result = cli(*command)
        assert (result.status, "is damaged" in result.err) == (2, True), result
