import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from persincent_spark import InputError, PersincentWarning, estimate, prepare, solve
from tests.choice import rhone, surveys
from tests.choice.surveys import BETAS, LONG, WIDE, changed, same
from tests.support import DATA, ROOT, frame, needs_data, spark_submit

MODELS = Path(__file__).parent / "models"


def test_columns_by_hand(survey):
    keys = {"weight": "size", "group": "region", "keep": ["time", "licence", "rich"]}
    model = changed(WIDE, data=keys, columns={"rich": "'yes' if income > 3 else 'no'"})
    made, rows = prepare(model, BETAS, data=survey), surveys.long(survey)
    constants = rows.name.map({"car": 0, "bus": -0.5, "walking": -1})
    units = constants - 2 * rows.time - 0.5 * rows.cost - 0.2 * rows.income * (rows.name != "car")
    expected = {
        "individual": rows.id,
        "alternative": rows.name,
        "social": -rows.km * rows.name.map({"car": 0.193, "bus": 0.129, "walking": 0}),
        "systematic_utility": 2 * units,
        "chosen": rows.took,
        "weight": rows["size"] * 1.0,
        "group": rows.region,
        "time": rows.time,
        "licence": rows.licence,
        "rich": np.where(rows.income > 3, "yes", "no"),
        "utility_scale": 2.0,
        "utility_origin": "drawn",
        "welfare_unit": "kg CO2",
    }
    pd.testing.assert_frame_equal(
        frame(made.table).drop(columns="utility"), frame(pd.DataFrame(expected))
    )
    assert (made.individuals, made.rows, made.people) == (400, len(rows), survey["size"].sum())


@pytest.mark.parametrize(
    ("money", "scale"),
    [
        ({"scale": 3}, 3),
        ({"value_of_time": 12, "time": "time"}, 6),
        ({"value_of_time": 12, "time": "time", "time_unit": "minutes"}, 0.1),
        ({"scale": 1e-7}, 1e-7),
        ({"scale": 1e9}, 1e9),
    ],
)
def test_defaults_are_the_observed_choices_at_any_scale(survey, money, scale):
    made = prepare(WIDE | {"money": money}, BETAS, data=survey)
    run = solve(made.table, budget=0)
    drawn = {"drawn": True, "synthetic": False, "scale": scale, "welfare_unit": "kg CO2"}
    assert run.summary.scenario == drawn
    observed = np.take(surveys.MODES, survey["mode"] - 1).tolist()
    assert run.allocation.default_alternative.tolist() == observed


@pytest.mark.parametrize(
    ("social", "factors"),
    [
        ({"distance": "km", "factors": {"car": 0.05, "bus": "tram"}}, [-0.05, -0.00298, 0]),
        ({"emissions": "km * factor('car')", "factors": {"car": 2}}, [-2] * 3),
        ({"indicator": "km"}, [1] * 3),
    ],
)
def test_social_indicators(survey, social, factors):
    rows = surveys.long(survey)
    table = prepare(LONG | {"social": social}, BETAS, data=rows).table
    assert np.allclose(
        table.social, rows.km * rows.name.map(dict(zip(surveys.MODES, factors, strict=True)))
    )


def test_draws_are_gumbel_and_agree_with_every_choice(commuters):
    """Choices come from the logit, so draws given them must be plain Gumbel terms again."""
    rows = commuters[commuters.individual <= 40_000]
    made = prepare(ROOT / "conf" / "synthetic.toml", rhone.PUBLISHED, data=rows, seed=1)
    table = frame(made.table)
    defaults = solve(table, budget=0).allocation.default_alternative
    assert defaults.tolist() == rows.alternative[rows.chosen].tolist()
    assert made.synthetic and set(table.utility_origin) == {"synthetic"}

    table["noise"] = (table.utility - table.systematic_utility) / made.scale
    noise = table.pivot(index="individual", columns="alternative", values="noise")
    for mode in noise:
        assert stats.kstest(noise[mode].dropna(), "gumbel_r").pvalue > 0.001
    assert np.abs(noise.corr() - np.eye(5)).max().max() < 0.02
    assert stats.kstest((noise.car - noise.transit).dropna(), "logistic").pvalue > 0.001
    # The test can fail: given that it was chosen, a term is far from Gumbel.
    assert stats.kstest(table.noise[table.chosen], "gumbel_r").pvalue < 1e-9


def test_draws_depend_on_the_seed_and_ids_alone(survey, sizes):
    expected = prepare(WIDE, BETAS, data=survey, seed=3).table
    sizes.batch_rows = 37
    rows = surveys.long(survey).sample(frac=1, random_state=0)
    same(prepare(LONG, BETAS, data=rows, seed=3).table, expected)
    same(
        prepare(WIDE, BETAS, data=survey[::2], seed=3).table, expected[expected.individual % 2 == 1]
    )
    assert not set(prepare(WIDE, BETAS, data=survey, seed=4).table.utility) & set(expected.utility)


def test_coefficients_from_elsewhere(cli, folder, survey):
    expected = prepare(WIDE, BETAS, data=survey).table
    r_style = {name.replace("constant", "(Intercept)"): value for name, value in BETAS.items()}
    pd.Series(r_style, name="x").to_csv("mlogit.csv")
    (folder / "plain.json").write_text(json.dumps(BETAS))
    theirs = {name: f"B_{name.upper().replace(':', '_')}" for name in BETAS}
    columns = {"Name": theirs.values(), "Value": BETAS.values(), "Rob. Std err": 0.1}
    pd.DataFrame(columns).to_csv("biogeme.csv", index=False)
    for model, fit in [
        (WIDE, "mlogit.csv"),
        (WIDE, folder / "plain.json"),
        (WIDE, pd.Series(BETAS)),
        (changed(WIDE, coefficients=BETAS), None),
    ]:
        same(prepare(model, fit, data=survey).table, expected)
    with_errors = prepare(changed(WIDE, fit_names=theirs), "biogeme.csv", data=survey)
    same(with_errors.table.drop(columns="logit_error"), expected)
    assert with_errors.model_error == pytest.approx(0.1 / 0.5, rel=0.001)


def test_coefficients_in_other_units_get_a_warning(survey, recwarn):
    prepare(WIDE, BETAS, data=survey)
    assert not [each for each in recwarn if each.category is PersincentWarning]
    with pytest.warns(PersincentWarning, match="worse than equal shares"):
        prepare(WIDE, BETAS | {"cost": -50}, data=survey)


def test_kept_columns_are_not_taken_for_roles(survey):
    model = changed(WIDE, data={"keep": ["cost", "benefit", "emissions"]})
    model["columns"] = {"benefit": "income", "emissions": "km"}
    runs = [solve(prepare(each, BETAS, data=survey).table, budget=9) for each in (model, WIDE)]
    assert runs[0].summary.welfare_gain == runs[1].summary.welfare_gain > 0


def test_version_1_files_still_open(survey):
    made = prepare(MODELS / "version_1.toml", MODELS / "version_1.json", data=survey, seed=7)
    stored = frame(pd.read_csv(MODELS / "version_1.csv"))
    found = frame(made.table)[: len(stored)][list(stored)]
    pd.testing.assert_frame_equal(found, stored, atol=2e-6, rtol=0)


@pytest.mark.parametrize(
    ("sections", "fit", "message"),
    [
        ({}, BETAS | {"cost": 0.5}, "cost coefficient has the wrong sign"),
        ({}, BETAS | {"cost": 0}, "cost coefficient has the wrong sign"),
        (
            {"money": {"cost": None, "value_of_time": 9}},
            BETAS | {"time": 1},
            "time coefficient has",
        ),
        (
            {"utility": {"generic": {"time": "time"}, "by_alternative": {"cost": "cost"}}},
            {k: v for k, v in BETAS.items() if k != "cost"}
            | {"cost:car": -1, "cost:bus": 0.01, "cost:walking": -1},
            "wrong sign for bus",
        ),
        ({}, None, "there are no coefficients"),
        ({}, {"time": -2, "price": -1}, "given for constant:bus, .*cost.* Unused: price"),
        ({}, BETAS | {"comfort": 1}, "no term for the coefficients comfort"),
        ({}, BETAS | {"time": None}, "time in the fit is not a number"),
        ({}, BETAS | {"time": -1e12}, "leaves its random term no digits"),
        ({}, BETAS | {"constant:bus": -1e308}, "constant:bus in the fit exceeds"),
        ({}, BETAS | {"constant:bus": 10**400}, "constant:bus in the fit is not a number"),
        ({}, BETAS | {"cost": -1e-320}, "a unit of utility worth inf"),
        ({"money": {"cost": None, "scale": 1e-320}}, BETAS, "not between 1e-100 and 1e100"),
        ({"data": {"path": "a\0"}}, BETAS, "data.path must be a path"),
        ({}, {"format_version": 2, "kind": "fit"}, "format version 2"),
        ({}, {"format_version": 1, "kind": "run"}, "is not a fit"),
        ({}, [1, 2], "must be a fit"),
        ({"money": {"cost": None}}, BETAS, r"needs \[money\]"),
        ({"social": {"distance": None}}, BETAS, r"needs \[social\]"),
        ({"social": {"distance": "km / (id - 107)"}}, BETAS, "(?s)no finite value.*individual 107"),
        ({"data": {"keep": ["utility"]}}, BETAS, "cannot keep utility"),
        ({"alternatives": {"tuk": {"time": 1, "cost": 1}}}, BETAS, "tuk has no emission factor"),
    ],
)
def test_refusals(survey, sections, fit, message):
    with pytest.raises(InputError, match=message):
        prepare(changed(WIDE, **sections), fit, data=survey)


def test_a_fit_serves_other_records_unless_they_bring_a_new_category(survey):
    model = changed(WIDE, utility={"individual": {"r": {"categories": "region", "base": "01"}}})
    fit = estimate(model, data=survey)
    with pytest.warns(PersincentWarning, match=r"no record uses the coefficients r\[02\]:bus"):
        part = prepare(model, fit, data=survey[survey.region == "2A"]).table
    whole = prepare(model, fit, data=survey).table
    own = part.filter(regex="^(?!logit_error)")  # the error is that of the records' total response
    same(own, whole.loc[whole.individual.isin(part.individual), list(own)])
    with pytest.raises(InputError, match=r"no coefficient is given for r\[2B\]:bus"):
        prepare(model, fit, data=survey.replace({"region": {"2A": "2B"}}))


@pytest.mark.parametrize("out", ["a.parquet", "a.csv.gz", "table", "v1.2/"])
def test_the_command_writes_a_table_that_solves_as_a_scenario(cli, folder, out):
    estimate("model.toml").save("fit.json")
    command = ("prepare", "model.toml", "--fit", "fit.json", "--seed", 2, "--out", out)
    made = cli(*command, "--json").json
    run = cli("solve", made["path"], "--budget", 20, "--out", "run", "--json").json
    expected = solve(prepare("model.toml", "fit.json", seed=2).table, budget=20).summary
    assert (run["spent"], run["welfare_gain"]) == (expected.spent, expected.welfare_gain)
    drawn = {"drawn": True, "synthetic": False, "scale": made["scale"], "welfare_unit": "kg CO2"}
    assert run["scenario"] == drawn | {"model_error": made["model_error"]}
    assert "--overwrite" in cli(*command).err
    assert "not a payment list" in cli(*command, "--overwrite").out


def test_the_command_loses_nothing(cli, folder):
    pd.Series(BETAS, name="value").to_csv("fit.csv")
    pd.Series(BETAS | {"cost": 1}, name="value").to_csv("wrong.csv")
    (folder / "mine").mkdir()
    (folder / "mine" / "notes.txt").write_text("mine")
    before = sorted(folder.rglob("*"))
    for fit, out, message in [
        ("fit.csv", "survey.csv", "is the input"),
        ("fit.csv", "fit.csv", "is the input"),
        ("fit.csv", "mine", "will not be replaced"),
        ("fit.csv", "a.xlsx", "cannot tell the format"),
        ("wrong.csv", "new/a.csv", "wrong sign"),
        ("wrong.csv", "new", "wrong sign"),
        ("model.toml", "a.csv", "is not JSON"),
    ]:
        result = cli("prepare", "model.toml", "--fit", fit, "--out", out, "--overwrite")
        assert result.status == 2 and message in result.err
    assert sorted(folder.rglob("*")) == before


@needs_data
def test_london_model_matches_the_derived_table():
    trips = frame(pd.read_csv(DATA / "london" / "trips.csv.gz"), "individual", "alternative")
    fit = {"time": -5.598770, "cost": -0.190833, "constant:cycle": -3.778175}
    fit |= {"constant:transit": -0.525660, "constant:drive": -1.288003}
    made = prepare(ROOT / "conf" / "london.toml", fit, data=DATA / "london" / "survey.csv.gz")
    table = frame(made.table, "individual", "alternative")
    assert table.individual.equals(trips.individual) and (table.chosen == trips.chosen).all()
    assert np.allclose(table.systematic_utility, trips.systematic_utility, atol=1e-5, rtol=0)
    assert np.allclose(table.social, trips.social, atol=1e-6, rtol=0)


@pytest.mark.cluster
def test_census_is_the_same_on_spark(spark, tmp_path, sizes):
    """With a join, weights, a value of time, and records numbered in a file read in parallel."""
    rows = rhone.write_census(tmp_path, 1500)
    model = shutil.copy(ROOT / "conf" / "census.toml", tmp_path)
    here = prepare(model, rhone.PUBLISHED, seed=9, engine="local")
    assert np.allclose(here.table.systematic_utility, here.scale * rows.v, atol=1e-6, rtol=0)
    assert here.table.group.astype(str).tolist() == rows.home.tolist()
    transit = rows.alternative == "transit"
    per_km = 2 * (0.129 / 2 + 0.0248 / 4 + 0.00298 / 4)
    assert np.allclose(here.table.social[transit], -per_km * rows.road_km[transit])

    sizes.parallel_text_bytes = 0
    sizes.spark_batch_rows = 100
    with prepare(model, rhone.PUBLISHED, seed=9, engine="spark", partitions=3) as there:
        assert there.to_dict() == here.to_dict() | {"engine": "spark"}
        same(pd.read_parquet(there.save(tmp_path / "folder")), here.table)
        files = [Path(made.save(tmp_path / f"{made.engine}.csv")) for made in (here, there)]
    assert files[0].read_bytes() == files[1].read_bytes()


def test_spark_tables_in_and_out(spark, survey):
    rows = surveys.long(survey).astype({"id": str})
    table = spark.createDataFrame(rows.sample(frac=1, random_state=1)).repartition(3)
    with prepare(LONG, BETAS, data=table, partitions=3) as made:
        same(made.table, prepare(LONG, BETAS, data=rows).table)
    with pytest.raises(InputError, match=r"(?s)marks none.*individual 107,"):
        estimate(LONG, data=table.where("not (id = '107' and took)"))
    with pytest.raises(InputError, match="no order to number them by"):
        prepare(changed(WIDE, data={"individual": None}), BETAS, data=table)


@pytest.mark.spark
@pytest.mark.cluster
def test_jobs_on_separate_executors(folder, survey):
    def submit(job, *words):
        master = ("--master", "local-cluster[2,1,1024]")
        result = spark_submit(*master, ROOT / "jobs" / job, folder / "model.toml", *words)
        assert result.status == 0, result.out + result.err

    submit("estimate.py", "--out", folder / "fit.json")
    submit("prepare.py", "--fit", folder / "fit.json", "--out", folder / "table")
    fit = json.loads((folder / "fit.json").read_text())
    assert fit["engine"] == "spark"
    assert fit["coefficients"] == pytest.approx(estimate(WIDE, data=survey).coefficients, rel=1e-8)
    same(pd.read_parquet(folder / "table" / "rows"), prepare(WIDE, fit, data=survey).table)
