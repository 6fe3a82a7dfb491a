"""The manual's examples run, and its links lead somewhere."""

import os
import re
import runpy
import shlex
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from persincent_spark import PersincentWarning
from tests.support import CASES, ROOT, run_process

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"))


def follow_readme(scripts, folder):
    """Its example, by a real shell and the Python in `scripts`, far from the checkout."""
    env, printed = {"PATH": f"{scripts}{os.pathsep}{os.defpath}"}, ""
    for language, code in blocks("README.md")[1:]:  # the first installs
        if language == "text":
            assert code in printed
        else:
            program = ("bash", "-e") if language == "sh" else (scripts / "python",)
            result = run_process(*program, "-c", code, env=env, cwd=folder)
            assert result.status == 0, result.err
            printed += result.out
    assert "Proportional subsidy" in printed


def test_the_readme_runs_in_an_empty_folder(tmp_path):
    follow_readme(Path(sys.executable).parent, tmp_path)


@pytest.fixture
def follow(cli, tmp_path, monkeypatch):
    """Run a page's examples, beside the files that it shows. Gives its Python names."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(CASES / "commuters.csv", tmp_path)

    def follow_page(page, csv_name):
        found, names, printed = blocks(page), {}, ""
        (table,) = (code for language, code in found if language == "csv")
        (tmp_path / csv_name).write_text(table)
        for language, code in found:
            if language == "text":
                assert code in printed
            elif language == "python":
                exec(code, names)
            for line in re.findall(r"(?m)^persincent (.*)", code.replace("\\\n", "")):
                result = cli(*shlex.split(line, comments=True))
                assert result.status == 0, result.err
                printed += result.out
        assert "is verified" in printed
        return names

    return follow_page


def test_the_page_on_runs(follow):
    assert follow("docs/runs.md", "budgets.csv")["run"].verify()


def test_the_page_on_limits(follow):
    assert follow("docs/limits.md", "limits.csv")["run"].verify()


def test_the_page_on_offers(follow):
    with pytest.warns(PersincentWarning, match="round 1 is far from the model: 1 accepted"):
        names = follow("docs/offers.md", "answers-1.csv")
    assert names["second"].summary.accepted == 1


def test_the_page_on_tariffs(follow):
    follow("docs/tariffs.md", "council.csv")
    assert pd.read_csv("council/tariff.csv").amount.tolist() == [0.5, 1, 0.5, 0.25, 0, 0]


def test_the_coupon_example_prints_what_its_page_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks("docs/coupons.md"):
        if language == "python":
            with warnings.catch_warnings(action="error", category=PersincentWarning):
                exec(code, names)
        else:
            assert code in capsys.readouterr().out
    today, shop, first, second = (names[name] for name in ("today", "shop", "first", "second"))

    def week(got):
        names["rng"] = np.random.default_rng(0)  # the same noise, so that it cancels
        return shop(today, got)

    nothing = week(pd.Series("none", today.index)).outcome
    effects = week(first.assignment()).outcome - nothing
    measured = names["measured"].summary
    error = measured.measured_gain - effects[first.allocation.on_plan].sum()
    assert abs(error) < 3 * measured.standard_error
    for run in (first, second):
        low, high = run.summary.spend_interval
        assert low < week(run.assignment()).paid.sum() < min(high, 30_000)
        assert (run.assignment() == "10off").sum() == 1400 and run.verify().ok
    assert (
        pd.read_csv("week1/payments.csv").query("alternative == '10off'").incentive.sum() == 14_000
    )


def test_the_page_on_serving(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks("docs/serving.md"):
        if language == "python":
            exec(code, names)
    assert names["pacer"].to_frame().paid.tolist() == [0] and names["caps"] == {"stock": 25}


def test_the_readmes_input_is_that_of_the_other_pages():
    assert (CASES / "commuters.csv").read_text() in (ROOT / "README.md").read_text(encoding="utf-8")


def test_the_reference_is_up_to_date():
    written = runpy.run_path(str(ROOT / "docs" / "write_api.py"))["page"]()
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == written, "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
