"""Questions to a curve that is already in order."""

import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from persincent_spark.allocation.appraising import appraise_run, needs_input
from persincent_spark.allocation.changes import changes
from persincent_spark.allocation.coupons.stating import as_expected, forecast_of, restated, unstated
from persincent_spark.allocation.curve import Cut, at_price, at_steps
from persincent_spark.allocation.gain_range import gain_interval
from persincent_spark.allocation.options import Question
from persincent_spark.allocation.run import RUN_FOLDER, RunData
from persincent_spark.allocation.solution import Constraint, Totals
from persincent_spark.allocation.summary import Summary, keys_of
from persincent_spark.allocation.terms import Terms
from persincent_spark.display import spend_and_gain
from persincent_spark.errors import InputError, warn
from persincent_spark.progress import stage, timed_stages
from persincent_spark.spelling import in_shell, spell

AFTER_EXACT = (
    "This is the greedy's answer, although the run was exact. Against the exact allocation, "
    "a larger budget can lower or withdraw an offer."
)


def answer(run: RunData, question: Question) -> RunData:
    """The greedy's run for one question."""
    asked = vars(question)
    summary, curve = run.summary, run.solution.curve
    given = {name: value for name, value in asked.items() if value is not None}
    if len(given) != 1:
        raise InputError(f"ask exactly one of {', '.join(map(spell, asked))}")
    if constraints := run.solution.constraints.given:
        raise InputError(_solve_again(summary, constraints, given))
    ((name, value),) = given.items()
    forecast = forecast_of(summary, curve)
    look_up: dict[str, Callable[[Any], Cut]] = {
        "budget": forecast.within,
        "target": forecast.reaching,
        "max_price": partial(at_price, curve),
        "max_steps": partial(at_steps, curve),
    }
    with timed_stages() as seconds, stage("finding the split item"):
        point = look_up[name](value)
    budget = value if name == "budget" else forecast.needs(point)

    solution = forecast.solution_at(point, budget)
    notes = []
    if not run.solution.on_curve:
        notes.append(AFTER_EXACT)
        warn(AFTER_EXACT)
        if forecast.is_as_curve:
            _warn_if_the_run_does_better(summary, solution.totals, name, value)
    kept = ("round_to", "curve_to", "overspend_risk", *curve.grids.terms.settings())
    settings = {name: summary.settings[name] for name in kept if name in summary.settings}
    is_appraised = summary.appraisal and not needs_input(solution, not run.has_costs)
    if is_appraised:  # a query reads no input
        settings["value_of_welfare"] = summary.settings["value_of_welfare"]
    answered = replace(
        unstated(summary),
        **keys_of(solution),
        **RUN_FOLDER.versions(),
        gain_interval=gain_interval(solution, summary.scenario),
        appraisal=None,
        changes=None,
        settings=settings | {"exact": False, "query": {name: value}},
        engine=run.engine.name,
        engine_reason=run.engine.reason,
        plan=None,
        plan_reason=None,
        kernel=None,
        stage_seconds=seconds,
        notes=notes,
        run_id=None,
    )
    answered = restated(answered, solution, None, budget)
    if is_appraised:
        worth, expected = settings["value_of_welfare"], as_expected(answered, solution)
        appraisal = appraise_run(worth, expected, None, None, answered.gain_interval)
        answered = replace(answered, appraisal=appraisal)
    tables = {
        **run.tables,
        "changes": lambda: changes(run.solution.allocation, solution.allocation),
    }
    return replace(run, summary=answered, solution=solution, tables=tables, folder=None)


def _warn_if_the_run_does_better(run: Summary, found: Totals, asked: str, value: float) -> None:
    """An exact run lies above its curve, so it can be the better answer itself."""
    gains_more = asked == "budget" and run.spent <= value and run.welfare_gain > found.welfare_gain
    costs_less = asked == "target" and run.welfare_gain >= value and run.spent < found.spent
    if gains_more or costs_less:
        spent, gain = spend_and_gain(run.spent, run.welfare_gain, run.money_unit, run.welfare_unit)
        warn(f"the run itself is a better answer: it gains {gain} for {spent}")


def _solve_again(
    summary: Summary, constraints: Sequence[Constraint], asked: Mapping[str, Any]
) -> str:
    """How to put the question to `solve`, with all else that shaped the run."""
    settings = summary.settings
    budget = asked.get("budget", summary.budget)
    given = summary.input["options"] | {"budget": budget} | Terms.of(settings).given()
    given |= {each.option: settings.get(each.option) for each in constraints}
    given |= {name: settings.get(name) for name in ("exact", "max_price", "overspend_risk")}
    words = [
        spell(name, ",".join(value) if isinstance(value, list) else value)
        for name, value in given.items()
        if value is not None and value is not False
    ]
    # Those that were given in memory have no path.
    words += [f"{spell(each.option)}..." for each in constraints if not given[each.option]]
    if summary.evaluation is not None:
        words.append(f"{spell('evaluation')}...")
    source = summary.input["location"] or "TABLE"
    call = f"solve({', '.join([repr(source), *words])})"
    if in_shell.get():
        call = " ".join(["persincent solve", shlex.quote(source), *words, "--out RUN"])
    how = "" if "budget" in asked else " Only a budget can be asked, so try several."
    what = constraints[0].noun
    return f"this run has {what}, which its curve does not know.{how} Solve again:\n  {call}"
