"""The page in real headless Chromium."""

import os
import re
import shutil
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from persincent_spark import simulate, solve, write_report
from persincent_spark.allocation.coupons.stating import forecast_of
from persincent_spark.allocation.curve import at_steps
from persincent_spark.api.run import data_of
from persincent_spark.display import spend_and_gain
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
PLAIN = list(FIGURES)
PLACE = "slider.getBoundingClientRect().top + scrollY"
REDRAWN = """async () => {
    const fits = plot => plot.querySelector('.main-svg').getAttribute('width') == plot.clientWidth;
    for (let frame = 0; frame < 1000; frame++) {
        await new Promise(requestAnimationFrame);
        if ([...document.querySelectorAll('.plot')].every(fits)) return true;
    }
}"""
ON_PRINT = """addEventListener('beforeprint', () => window.printed = [
    document.querySelector('main').textContent,
    ...[...document.querySelectorAll('.main-svg')].map(svg => svg.getAttribute('width')),
])"""
OVERPRINTED = """[...document.querySelectorAll('.plot')].flatMap(plot => {
    const labels = [...plot.querySelectorAll('text')]
        .filter(text => !/rotate\\(-?[1-8]/.test(text.getAttribute('transform')))
        .map(text => [text.textContent, text.getBoundingClientRect()])
        .filter(([, box]) => box.width);
    const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
        && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3;
    return labels.flatMap(([one, a], at) =>
        labels.slice(0, at).filter(([, b]) => meet(a, b)).map(([other]) => [plot.id, one, other]));
})"""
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


def tiles(page):
    found = page.eval_on_selector_all(
        ".tiles > div", "tiles => tiles.map(t => [t.id, t.querySelector('data').value])"
    )
    return {key: float(value) if value else None for key, value in found}


def what_if(page):
    return [float(page.get_attribute("#what-if", f"data-{n}")) for n in ("spent", "gain", "people")]


def totals(run):
    return [run.summary.spent, run.summary.welfare_gain, run.summary.people_shifted]


def slide(page, stop):
    """Move the slider, and read the budget as a person would."""
    page.fill("#slider", str(stop))
    return float(page.input_value("#budget").replace(",", ""))


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(name, marks=[] if name in ("plain", "limits") else [pytest.mark.cluster])
        for name in runs.KINDS
        if name != "many"
    ],
)
def test_each_kind_of_page_at_each_width_and_in_print(kind, browser, tmp_path):
    result = runs.KINDS[kind]()
    report = write_report(result, tmp_path / "report.html", **runs.BY.get(kind, {}))
    assert report.bytes < 8_000_000
    summary = result.summary.to_dict()
    with visit(browser, report.path, report.figures, width=1280) as page:
        shown = {key: value for key, value in tiles(page).items() if key != "average_price"}
        assert shown == {key: summary[key] for key in shown} and len(shown) >= 4
        for width in (1280, 390, 320):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate(REDRAWN)
            assert page.evaluate("document.documentElement.scrollWidth") == width
            assert page.evaluate(OVERPRINTED) == []
        sentence = page.inner_text("h1")
        if page.locator("#slider").count():
            page.fill("#budget", "1")
        page.evaluate(ON_PRINT)
        assert page.pdf(format="A4").startswith(b"%PDF")
        printed, *widths = page.evaluate("printed")
        assert sentence in printed and "What if" not in printed and set(widths) == {"680"}
        page.emulate_media(media="print")
        assert page.locator("input:visible, button:visible, a:visible").count() == 0


def test_any_budget_or_target_gives_the_figures_of_query(browser, cli, tmp_path):
    table, run, out = tmp_path / "in.parquet", tmp_path / "run", tmp_path / "report.html"
    runs.commuters(8000).to_parquet(table)
    (solved := solve(table, 123.45, **runs.UNITS)).save(run)
    simulate(table, 123.45).save(tmp_path / "simulation.json")
    options = ("--extra", "time", "--simulation", tmp_path / "simulation.json", "--json")
    assert cli("report", run, "--out", out, *options).json["figures"] == PLAIN

    with visit(browser, out, PLAIN, width=390) as page:
        place = page.evaluate(PLACE)
        start, last = int(page.input_value("#slider")), int(page.get_attribute("#slider", "max"))
        for stop in (0, 1, 37, start + 1, last - 5, last):
            due = totals(solved.at(slide(page, stop)))
            assert what_if(page) == due and "not the plan" in page.inner_text("#what-if")
            assert page.evaluate(PLACE) == place  # a second tap hits the slider again
        assert what_if(page)[1] == solved.curve.welfare_gain.max()
        slide(page, start)
        assert what_if(page) == totals(solved) and "This is the plan" in page.inner_text("#what-if")

        page.fill("#budget", "1,234.56")
        answer = solved.at(1234.56)
        assert what_if(page) == totals(answer)
        spent, gain = spend_and_gain(answer.summary.spent, answer.summary.welfare_gain)
        assert f"spends {spent} EUR and avoids {gain}" in page.inner_text("#what-if")
        page.fill("#target", "5000")
        assert what_if(page) == totals(solved.at(target=5000))
        assert page.evaluate("curve.layout.xaxis.range[1]") > what_if(page)[0] > 2 * 123.45
        page.fill("#budget", "100001")  # past the steps that the page has one by one
        assert what_if(page) == pytest.approx(totals(solved.at(100_001)), rel=2e-3)
        for field, typed, said in (
            ("#target", "1e9", "No budget reaches 1,000,000,000 kg CO2: the most is"),
            ("#budget", "1,5", "Type a number such as"),
            ("#budget", "-3", "Type a number such as"),
        ):
            page.fill(field, typed)
            assert said in page.inner_text("#what-if")
        page.click("#reset")
        assert what_if(page) == totals(solved) and page.input_value("#slider") == str(start)


def test_the_slider_says_when_the_method_changes_and_comes_back_to_the_run(browser, tmp_path):
    run = solve(CASES / "commuters.csv", 3.5, exact=True, curve_to=5, money_unit="$")
    report = write_report(run, tmp_path / "report.html", max_budget=2)  # which is below the budget
    with visit(browser, report.path, report.figures) as page:
        start = page.input_value("#slider")
        assert page.get_attribute("#slider", "aria-valuetext") == "$3.50"
        assert slide(page, int(start) - 1) == 2
        assert slide(page, start) == 3.5 and what_if(page) == totals(run)
        page.fill("#budget", "3.6")
        assert run.summary.greedy.welfare_gain < run.summary.welfare_gain
        assert what_if(page) == totals(run) and "plan itself fits" in page.inner_text("#what-if")
        page.fill("#target", "11")  # for which the curve needs a budget of 4
        assert what_if(page) == totals(run)
        page.fill("#budget", "4")
        assert "exact search, which added 5 in welfare" in page.inner_text("#what-if")
        for field, typed in (("#budget", "6"), ("#target", "20")):
            page.fill(field, typed)
            assert re.search(
                r"keeps the curve only up to \$5|than \$5", page.inner_text("#what-if")
            )


def test_the_table_downloads(browser, tmp_path):
    run = runs.KINDS["plain"]()
    report = write_report(run, tmp_path / "report.html", by="occupation")
    with visit(browser, report.path, report.figures) as page:
        with page.expect_download() as download:
            page.click("#by-1-csv")
        sheet = pd.read_csv(download.value.path(), index_col="occupation")
    paid = run.allocation.groupby("occupation").incentive.sum()
    assert sheet["Spent (EUR)"].to_dict() == pytest.approx(paid.to_dict())


def test_ids_and_labels_stay_text(browser, tmp_path):
    tag, image, template, _ = runs.HOSTILE
    options = {"extra": [tag], "title": tag, "individual": f"{tag}7"}
    report = write_report(runs.hostile(), tmp_path / "report.html", **options)
    with visit(browser, report.path, PLAIN) as page:
        slide(page, 100)
        assert page.locator("b, img, main a:not([download]), tspan[style*=bold]").count() == 0
        assert page.locator("script").count() == 3
        assert page.title() == tag
        for where in ("h1", "#what-if"):
            assert tag in page.inner_text(where) and template in page.inner_text(where)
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
    "many": set(),
}
SAYS = {
    "nobody": "A budget of 0 EUR shifts nobody: the most efficient incentive costs",
    "unlimited": "A flat subsidy cannot reach this gain at any amount",
    "many": "Only the alternatives that see most movement are named",
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "nobody" else [pytest.mark.cluster])
        for name in ABSENT
    ],
)
def test_odd_runs_fit_a_phone_and_say_what_they_are(browser, tmp_path, name):
    report = write_report(runs.ODD[name](), tmp_path / "report.html")
    with visit(browser, report.path, set(PLAIN) - ABSENT[name], width=320) as page:
        text = page.inner_text("main")
        assert SAYS[name] in text and page.evaluate(OVERPRINTED) == []
        assert not {"nan", "NaN", "None", "undefined", "inf", "null"} & set(text.split())
        assert ("subsidy" in text) == ("policies" not in ABSENT[name])


def test_a_target_that_needs_no_money_gives_what_no_money_buys(browser, tmp_path):
    table = runs.coupons(150)
    run = solve(table.assign(cost=table.cost - 3), 5)
    report = write_report(run, tmp_path / "report.html")
    with visit(browser, report.path, report.figures) as page:
        page.fill("#target", "0")
        assert what_if(page) == totals(run.at(0))


TYPE_EACH = """([field, values]) => values.map(value => {
    const byId = id => document.getElementById(id), react = Plotly.react;
    Plotly.react = () => {};  // drawing each answer would take most of the time
    byId(field).value = value;
    byId(field).dispatchEvent(new Event('input'));
    Plotly.react = react;
    const {spent, gain} = byId('what-if').dataset, said = byId('if-sentence').textContent;
    const [budget, target] = [byId('budget').value, byId('target').value];
    return {spent: +spent, gain: +gain, said, budget, target};
})"""


def type_each(page, field, values):
    return page.evaluate(TYPE_EACH, [field, [str(value) for value in values]])


def figure(text):
    return float(text.replace(",", ""))


def test_the_pages_figures_hold_when_they_are_typed_back(browser, tmp_path):
    run = solve(runs.commuters(8000), 30_000, **runs.UNITS)
    curve, report = run.curve, write_report(run, tmp_path / "report.html")
    assert len(curve) > 6000  # so the page holds only some of the later points
    with visit(browser, report.path, report.figures) as page:
        size = 1000
        assert "(t\N{NO-BREAK SPACE}CO2)" in page.inner_text("#controls")
        targets = np.geomspace(0.5, curve.welfare_gain.max() * 0.999, 60).round(1)
        answers = type_each(page, "target", targets / size)
        again = type_each(page, "budget", [each["budget"] for each in answers])
        for target, answer, back in zip(targets, answers, again, strict=True):
            budget = figure(answer["budget"])
            least = curve.spent[curve.welfare_gain >= target].min()
            assert least <= budget <= 1.005 * least + 0.01 and back["gain"] >= target
            assert f"A budget of {answer['budget']} EUR" in answer["said"]
        for first, back in zip(
            again, type_each(page, "target", [each["target"] for each in again]), strict=True
        ):
            assert 0 < back["spent"] <= first["spent"]

        own = re.search(r"Spending ([\d,.]+) EUR avoids ([\d,.]+)", page.inner_text("h1"))
        most = re.search(r"brings is ([\d,.]+) .*, for ([\d,.]+) EUR", page.inner_text("main"))
        for spent, gain, due in (
            (*own.groups(), run.summary),
            (most[2], most[1], run.at(1e12).summary),
        ):
            assert type_each(page, "budget", [spent])[0]["gain"] >= due.welfare_gain
            assert 0 < type_each(page, "target", [gain])[0]["spent"] <= due.spent
        page.click("#reset")
        for budget, gain in page.evaluate("curve.data[0].customdata"):  # the hover text
            reached = curve.welfare_gain[curve.spent <= figure(budget)].to_numpy().max(initial=0)
            assert reached >= figure(gain) * size


def test_what_ifs_keep_the_reserve_and_lead_with_the_measured_gain(browser, tmp_path):
    run = runs.redeemed(paid=None)
    report = write_report(run, tmp_path / "report.html")
    with visit(browser, report.path, report.figures) as page:
        assert tiles(page)["measured_gain"] == run.summary.measured_gain
        assert what_if(page) == [totals(run)[0], run.summary.measured_gain, run.summary.shifted]
        too_small, *answers = type_each(page, "budget", [50, 700, 1400])
        assert "The random offers alone need" in too_small["said"]
        for answer, budget in zip(answers, (700, 1400), strict=True):
            due = run.at(budget=budget).summary
            assert [answer["spent"], answer["gain"]] == pytest.approx(
                [due.spent, due.measured_gain]
            )
        (answer,) = type_each(page, "target", [2500])
        assert figure(answer["budget"]) == pytest.approx(
            run.at(target=2500).summary.budget, abs=0.01
        )


def test_with_a_measured_spend_a_what_if_is_the_last_plan_that_fits(browser, tmp_path):
    run = runs.redeemed()
    forecast = forecast_of(run.summary, data_of(run).solution.curve)
    points = [at_steps(forecast.curve, step) for step in range(run.summary.total_steps + 1)]
    report = write_report(run, tmp_path / "report.html")
    with visit(browser, report.path, report.figures) as page:
        for budget, answer in zip((700, 1400), type_each(page, "budget", [700, 1400]), strict=True):
            due = next(each for each in reversed(points) if forecast.needs(each) <= budget)
            assert answer["spent"] == pytest.approx(forecast.spend(due))
            assert answer["gain"] == pytest.approx(forecast.gain(due))


def test_what_ifs_say_first_that_they_ignore_the_limits_and_are_predicted(browser, tmp_path):
    stock = [{"name": "stock", "measure": "people", "alternative": "20% off", "max": 2}]
    run = solve(runs.coupons(150), 150, limits=stock, money_unit="$", welfare_unit="$")
    report = write_report(run, tmp_path / "report.html")
    with visit(browser, report.path, report.figures, width=320) as page:
        (less,), (more, never) = (
            type_each(page, "budget", [140]),
            type_each(page, "target", [400, 1e6]),
        )
        assert less["gain"] > run.summary.welfare_gain  # for less money than the plan's
        for answer in (less, more):
            assert re.match(
                r"Without the limits, a budget .* is predicted to bring", answer["said"]
            )
        assert never["said"].startswith("Without the limits, no budget is predicted to reach")
        assert "Predicted benefit, without the limits" in page.text_content("#curve .legend")
        assert page.inner_text("#welfare_gain dt") == "Predicted benefit"
        headline = page.inner_text("h1")
        own = r"Within the limits, spending \$([\d.]+) is predicted to bring \$([\d.]+),"
        for field, typed in zip(
            ("budget", "target"), re.match(own, headline).groups(), strict=True
        ):
            assert type_each(page, field, [typed])[0]["said"] == headline
