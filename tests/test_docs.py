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


@pytest.mark.parametrize("page", ["runs.md", "limits.md", "offers.md"])
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(CASES / "commuters.csv", tmp_path)
    found, names, commands = blocks(f"docs/{page}"), {}, 0
    for code in (code for language, code in found if language == "csv"):
        name = "budgets" if "min_spend" in code else "limits" if "measure" in code else "answers-1"
        (tmp_path / f"{name}.csv").write_text(code)
    printed = ""
    for language, code in found:
        assert language != "text" or page != "limits.md" or code in printed
        if language == "python":
            exec(code, names)
        for line in re.findall(r"(?m)^persincent (.*)", code.replace("\\\n", "")):
            result, commands = cli(*shlex.split(line, comments=True)), commands + 1
            assert result.status == 0, result.err
            printed += result.out
    assert commands >= 3
    assert names["second"].summary.accepted == 1 if page == "offers.md" else names["run"].verify()


def test_the_coupon_example_prints_what_its_page_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks("docs/coupons.md"):
        if language == "python":
            with warnings.catch_warnings(action="error", category=PersincentWarning):
                exec(code, names)
        else:
            assert code in capsys.readouterr().out
    today, margin = names["today"], names["margin"]
    gains = []
    for got in (today.coupon, today.coupon.str[:0] + "none"):
        names["rng"] = np.random.default_rng(0)  # the same noise, so that it cancels
        gains.append(margin(today, got).sum())
    low, high = names["result"].summary.interval
    assert low < gains[0] - gains[1] < high
    assert (today.coupon == "10off").sum() == 300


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
