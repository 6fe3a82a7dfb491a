import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import stats

from persincent_spark import generate, solve
from persincent_spark.choice import generate as module
from tests.benchmarks import paper
from tests.choice.rhone import PUBLISHED, design_matrix
from tests.support import ROOT, frame


def test_population_meets_the_published_inputs(commuters):
    people = commuters[commuters.chosen]
    assert people.individual.tolist() == list(range(1, 221_572))
    shares = {"car": 60.69, "transit": 25.07, "walking": 8.83, "cycling": 3.95, "motorcycle": 1.47}
    found = people.alternative.value_counts(normalize=True) * 100
    assert found.to_dict() == pytest.approx(shares, abs=0.4)
    assert 5 - len(commuters) / len(people) == pytest.approx(0.1087, abs=0.003)
    assert people.age.mean() == pytest.approx(38.49, abs=0.1)
    assert 1 - people.woman.mean() == pytest.approx(0.5067, abs=0.004)
    assert people.cars_per_person.mean() == pytest.approx(0.84, abs=0.005)
    assert (people.occupation == "employee").mean() == pytest.approx(0.2493, abs=0.004)
    assert -people.social.sum() / 1000 == pytest.approx(600, rel=0.02)
    short = commuters[commuters.distance.between(1, 3)]
    speeds = (2 * short.distance / short.time).groupby(short.alternative).mean().round(1)
    assert speeds[list(shares)].tolist() == [16.8, 5.2, 3.9, 12.2, 30.1]


def test_utilities_are_the_published_logit_plus_gumbel_terms(commuters):
    rows = frame(commuters[:50_000])
    expected = 4.887 * design_matrix(rows) @ pd.Series(PUBLISHED)
    assert np.allclose(rows.systematic_utility, expected, atol=1e-6, rtol=0)
    noise = (rows.utility - rows.systematic_utility) / rows.utility_scale
    assert stats.kstest(noise, "gumbel_r").pvalue > 0.001
    best = commuters.groupby("individual").utility.transform("max")
    assert commuters.chosen.equals(commuters.utility == best)


def test_rows_depend_on_the_seed_alone(sizes, commuters):
    sizes.generated_at_a_time = 7
    few = generate(100, seed=1)
    pd.testing.assert_frame_equal(few, commuters[: len(few)], check_exact=True)
    assert not set(few.utility) & set(generate(100, seed=2).utility)
    # A seed promises these draws in every release.
    assert generate(1).utility.tolist() == [15.019189, -3.170618, -23.568221, -4.746139, -22.755151]


@pytest.mark.parametrize(("minutes", "chunk"), [(90, 20_000), (8, 7)])
def test_a_limit_on_trips_keeps_the_other_draws(cli, tmp_path, sizes, commuters, minutes, chunk):
    sizes.generated_at_a_time = chunk
    short = commuters.individual[commuters.chosen & (commuters.time * 60 / 2 <= minutes)]
    expected = frame(commuters[commuters.individual.isin(short[:200])].reset_index(drop=True))
    assert expected.individual.max() > 200
    words = ("--individuals", 200, "--seed", 1, "--max-minutes", minutes, "--json")
    made = cli("generate", *words, "--out", tmp_path / "a.parquet").json
    assert (made["individuals"], made["rows"], made["max_minutes"]) == (200, len(expected), minutes)
    pd.testing.assert_frame_equal(frame(pd.read_parquet(made["path"])), expected, check_exact=True)
    fewer = frame(generate(50, seed=1, max_minutes=minutes))
    pd.testing.assert_frame_equal(fewer, expected[: len(fewer)], check_exact=True)


@pytest.mark.parametrize("name", ["a.parquet", "a.csv", "deep/a.CSV.gz"])
def test_every_format_holds_the_same_labelled_rows(cli, tmp_path, sizes, name):
    sizes.generated_at_a_time = 64
    out, expected = tmp_path / name, generate(300, seed=5)
    command = ("generate", "--individuals", 300, "--seed", 5, "--out", out)
    assert cli(*command, "--json").json["rows"] == len(expected)
    found = pd.read_parquet(out) if "parquet" in name else pd.read_csv(out)
    pd.testing.assert_frame_equal(found, frame(expected), check_dtype=False)
    scenario = solve(out, budget=5).summary.scenario
    units = {"money_unit": "EUR", "welfare_unit": "kg CO2"}
    assert scenario == {"drawn": True, "synthetic": True, "scale": 4.887} | units

    before, refused = out.read_bytes(), cli(*command)
    assert refused.status == 2 and "--overwrite" in refused.err
    assert "synthetic" in cli(*command, "--overwrite").out
    assert out.read_bytes() == before


def test_row_groups_stay_small_enough_to_split(tmp_path, sizes):
    sizes.generated_at_a_time = 10
    sizes.table_group_rows = 400
    made = generate(500, out=tmp_path / "a.parquet")
    footer = pq.read_metadata(made.path)
    sizes = [footer.row_group(at).num_rows for at in range(footer.num_row_groups)]
    assert sum(sizes) == made.rows and max(sizes) <= 400 and min(sizes[:-1]) >= 200


def test_a_failure_midway_leaves_the_earlier_file(tmp_path, monkeypatch, sizes):
    out, commuters = tmp_path / "a.parquet", module.commuters
    generate(3, out=out)
    before = out.read_bytes()

    def failing(first, last, seed):
        if first > 20:
            raise KeyboardInterrupt
        return commuters(first, last, seed)

    sizes.generated_at_a_time = 10
    sizes.table_group_rows = 20
    monkeypatch.setattr(module, "commuters", failing)
    with pytest.raises(KeyboardInterrupt):
        generate(50, out=out, overwrite=True)
    assert out.read_bytes() == before and list(tmp_path.iterdir()) == [out]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--individuals", 0, "--out", "a.csv"), "at least 1"),
        (("--individuals", 5, "--seed", -1, "--out", "a.csv"), "seed"),
        (("--individuals", 5, "--seed", 2**64, "--out", "a.csv"), "seed"),
        (("--individuals", 5, "--max-minutes", 0, "--out", "a.csv"), "must be positive"),
        (("--individuals", 5, "--max-minutes", 0.1, "--out", "a.csv"), "fewer than 1%"),
        (("--individuals", 5, "--out", "a.xlsx"), ".parquet, .csv or .csv.gz"),
    ],
)
def test_bad_requests_write_nothing(cli, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    result = cli("generate", *words)
    assert result.status == 2 and message in result.err
    assert not list(tmp_path.iterdir())


def test_the_docs_compare_with_the_paper_as_measured():
    assert paper.table(90) in (ROOT / "docs" / "synthetic.md").read_text()
