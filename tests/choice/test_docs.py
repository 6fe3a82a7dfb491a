"""The commands and examples of the docs, run as they are written."""

import gzip
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from persincent_spark import load
from tests.support import DATA, ROOT, needs_data


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / "docs" / page).read_text())


def run_all(cli, scripts):
    printed = ""
    for line in "".join(scripts).splitlines():
        program, *words = shlex.split(line)
        result = cli(*words)
        assert program == "persincent" and result.status == 0, result.err
        printed += result.out
    return printed


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def follow_tutorial(cli):
    printed = run_all(cli, blocks("tutorial.md", "sh")[:-1])
    summary, offers = load("run").summary, pd.read_csv("round-1/offers.csv")
    assert 990 < summary.spent <= 1000 and summary.scenario["drawn"]
    assert offers.individual.is_unique and 0 < len(offers) <= 2500
    assert offers.incentive.min() >= 0.5
    tariff = pd.read_csv("tariff/tariff.csv")
    assert np.allclose(tariff.amount * 20, (tariff.amount * 20).round()) and tariff.amount.any()
    assert 0 < tariff.expected_spend.sum() < 250_000
    page = Path("tariff.html").read_text(encoding="utf-8")
    for part in (
        "What happens to traffic?",
        "Benefit-cost ratio",
        "95% range",
        "car_km",
        "per head",
    ):
        assert part in page
    modes = np.take(["walk", "cycle", "transit", "drive"], pd.read_csv("LPMC_test.csv").travel_mode)
    assert offers.default_alternative.tolist() == modes[offers.individual - 1].tolist()
    return printed


def words_and_numbers(line):
    parts = re.split(r"(?<![\w.])(\d[\d,]*\.?\d*)(?![\d%])", " ".join(line.split()))
    return tuple(parts[::2]), [float(each.replace(",", "")) for each in parts[1::2]]


@needs_data
def test_tutorial_on_the_london_survey(cli, checkout):
    survey = gzip.decompress((DATA / "london" / "survey.csv.gz").read_bytes())
    (checkout / "LPMC_test.csv").write_bytes(survey)
    printed = [line.split() for line in follow_tutorial(cli).splitlines()]
    fit, tariff, offers = blocks("tutorial.md", "text")
    for line in (fit + offers).splitlines():
        assert line.split() in printed
    found = dict(map(words_and_numbers, map(" ".join, reversed(printed))))
    for words, numbers in map(words_and_numbers, tariff.splitlines()):  # HiGHS picks the rounding
        assert found[words][:3] == pytest.approx(numbers[:3], rel=0.01)
    amounts = pd.read_csv("tariff/tariff.csv").query("default == 'drive' and km_from == 5")
    assert amounts.amount.round().tolist()[:2] == [2, 1]


def test_tutorial_on_synthetic_records_in_londons_layout(cli, checkout):
    rng, trips = np.random.default_rng(0), 1500
    legs = [f"dur_pt_{leg}" for leg in ("access", "rail", "bus", "int_waiting", "int_walking")]
    times = ["dur_walking", "dur_cycling", *legs, "dur_driving"]
    survey = pd.DataFrame(rng.uniform(0, 0.4, (trips, len(times))), columns=times)
    survey[["cost_transit", "cost_driving_total"]] = rng.uniform(0, 5, (trips, 2))
    transit = survey[legs].sum(axis=1) + survey.cost_transit / 5
    drive = survey.dur_driving + survey.cost_driving_total / 5
    utility = -2 * np.c_[survey.dur_walking + 1, survey.dur_cycling + 1, transit, drive]
    survey["travel_mode"] = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    survey["start_time_linear"] = rng.uniform(6, 22, trips)
    survey["car_ownership"] = rng.integers(0, 3, trips)
    survey.assign(household_id=1, distance=4000).to_csv("LPMC_test.csv", index=False)
    follow_tutorial(cli)


def test_tutorial_without_the_survey(cli, checkout):
    run_all(cli, blocks("tutorial.md", "sh")[-1:])
    summary = json.loads((checkout / "synthetic-offers" / "summary.json").read_text())
    assert 0 < summary["expected_spend"] <= 400 and summary["scenario"]["synthetic"]
    assert len(pd.read_csv("synthetic-offers/offers.csv")) == summary["offers"]
    assert (checkout / "synthetic-offers.html").exists()


def test_the_page_on_model_files(cli, folder):
    (folder / "model.toml").write_text(blocks("models.md", "toml")[0])
    run_all(cli, blocks("models.md", "sh"))
    by_command = (folder / "table.parquet").read_bytes()
    for name in ("table.parquet", "fit.json"):
        (folder / name).unlink()
    exec(*blocks("models.md", "python"), {})
    assert (folder / "table.parquet").read_bytes() == by_command
