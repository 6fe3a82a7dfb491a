"""The page in real headless Chromium."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

from persincent_spark import simulate, solve, write_report
from persincent_spark.report.figures import FIGURES
from tests.report import runs
from tests.support import CASES

QUIET = (
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
)
EXACT = ("spent", "welfare_gain", "people_shifted", "marginal_price", "gap_bound")
MARKS = ".scatterlayer path, .barlayer path, .heatmaplayer image"


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        yield launched
        launched.close()


@contextmanager
def visit(browser, path, figures, width=1000):
    """The page, with just these figures drawn. It must never complain or ask for anything."""
    page, trouble = browser.new_page(viewport={"width": width, "height": 800}), []
    address = f"file://{path}"
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on("dialog", trouble.append)
    page.on("request", lambda r: r.url == address or r.url[:5] == "data:" or trouble.append(r.url))
    page.goto(address)
    assert not trouble
    page.wait_for_selector("body.drawn")
    marks = page.eval_on_selector_all(
        ".plot", f"plots => plots.map(p => [p.id, p.querySelectorAll('{MARKS}').length])"
    )
    assert sorted(name for name, count in marks if count) == sorted(figures)
    assert page.evaluate("document.documentElement.scrollWidth") == width
    yield page
    page.close()
    assert not trouble


def headline(page):
    values = {key: page.get_attribute(f"#{key} data", "value") for key in EXACT}
    return {key: float(value) if value else None for key, value in values.items()}


def figures_of(summary):
    return {key: summary[key] for key in EXACT}


def slide(page, stop):
    """Move the slider, and read the budget as a person would."""
    page.fill("#slider", str(stop))
    return float(page.inner_text("#budget").split()[0].replace(",", ""))


def test_every_figure_is_drawn_and_the_slider_gives_the_figures_of_query(browser, cli, tmp_path):
    table, run, out = tmp_path / "in.parquet", tmp_path / "run", tmp_path / "report.html"
    runs.commuters().to_parquet(table)
    solved = solve(table, 123.45, **runs.UNITS)
    solved.save(run)
    simulate(table, 123.45).save(tmp_path / "simulation.json")
    options = ("--extra", "time", "--simulation", tmp_path / "simulation.json", "--json")
    assert cli("report", run, "--out", out, *options).json["figures"] == list(FIGURES)

    with visit(browser, out, FIGURES) as page:
        assert page.locator("table").count() == 5
        assert headline(page) == figures_of(solved.summary.to_dict())
        last = int(page.get_attribute("#slider", "max"))
        for stop in (0, 1, 37, last - 1, last):
            answer = cli("query", run, "--budget", slide(page, stop), "--json").json
            assert headline(page) == figures_of(answer)
            assert page.inner_text("#people_shifted data") == str(answer["shifted"])
            assert page.is_visible("#what-if")
        assert f"{answer['spent']:.2f} EUR" in page.inner_text("h1")
        page.click("#reset")
        assert headline(page) == figures_of(solved.summary.to_dict())
        assert page.is_hidden("#what-if")

        # Print shows the run, wherever the slider stood, with figures as wide as the paper.
        slide(page, 3)
        page.evaluate(
            """addEventListener('beforeprint', () => window.printed = [
                sentence.textContent,
                ...[...document.querySelectorAll('.main-svg')].map(s => s.getAttribute('width')),
            ])"""
        )
        assert page.pdf(format="A4").startswith(b"%PDF")
        sentence, *widths = page.evaluate("printed")
        assert f"{solved.summary.spent:.2f} EUR" in sentence and set(widths) == {"680"}


def test_the_slider_of_an_exact_run_gives_the_greedys_answers(browser, tmp_path):
    run = solve(CASES / "commuters.csv", 3.5, exact=True)
    assert run.summary.welfare_gain > run.summary.greedy.welfare_gain
    report = write_report(run, tmp_path / "report.html")
    with visit(browser, report.path, report.figures) as page:
        assert headline(page) == figures_of(run.summary.to_dict())
        start = page.input_value("#slider")
        slide(page, 0)
        assert slide(page, start) == 3.5
        assert headline(page) == figures_of(vars(run.summary.greedy))


def test_ids_and_labels_stay_text(browser, tmp_path):
    tag, image, template, _ = runs.HOSTILE
    report = write_report(runs.hostile(), tmp_path / "report.html", extra=[tag], title=tag)
    with visit(browser, report.path, FIGURES) as page:
        slide(page, 100)
        assert page.locator("b, img, main a, tspan[style*=bold]").count() == 0
        assert page.locator("script").count() == 3
        assert page.title() == tag
        assert tag in page.inner_text("h1") and template in page.inner_text("h1")
        assert f"individual {tag}" in page.inner_text("main")
        assert f"{tag} → {image}" in page.inner_text("#moves-table")
        for name in ("curve", "bound", "prices", "shares", "transitions", "individual", "groups"):
            assert tag in page.text_content(f"#{name}"), name
        assert template in page.text_content("#groups .xtitle")
        page.evaluate("Plotly.Fx.hover('shares', {xval: 20})")
        assert template in page.text_content("#shares .hoverlayer")


ABSENT = {
    "nobody": {"incentives", "transitions", "groups", "policies"},
    "unlimited": {"bound"},
    "coupons": {"groups", "policies"},
    "many": set(),
}
SAYS = {
    "nobody": "A budget of 0 EUR shifts nobody: the most efficient incentive costs",
    "unlimited": "A flat subsidy cannot reach it at any amount",
    "coupons": "with offers to",
    "many": "Only the alternatives that see most movement are named",
}


@pytest.mark.parametrize("name", runs.ODD)
def test_odd_runs_fit_a_phone_and_say_what_they_are(browser, tmp_path, name):
    report = write_report(runs.ODD[name](), tmp_path / "report.html")
    with visit(browser, report.path, set(FIGURES) - ABSENT[name], width=360) as page:
        text = page.inner_text("main")
        assert SAYS[name] in text
        assert not {"nan", "NaN", "None", "undefined", "inf", "null"} & set(text.split())
        assert ("subsidy" in text) == ("policies" not in ABSENT[name])
