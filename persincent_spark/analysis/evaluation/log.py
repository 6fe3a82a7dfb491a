"""A run's own log: its allocation, joined to the outcomes.

It has no predictions of other offers, so it measures only the plan that made it. Those who got the
plan's offer are compared with those whom a draw left without theirs, each by inverse propensity.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from persincent_spark.allocation.columns import HOLDOUT, ON_PLAN, PROPENSITY
from persincent_spark.allocation.exact_totals import is_paid
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.weighted_sums import weighted_sums
from persincent_spark.analysis.evaluation.columns import is_allocation
from persincent_spark.analysis.evaluation.folds import MOST_GROUPS
from persincent_spark.analysis.evaluation.holdout import compare_sides
from persincent_spark.analysis.evaluation.options import BootstrapOptions, ExperimentOptions
from persincent_spark.analysis.evaluation.outcomes import refuse_any, refuse_unusable
from persincent_spark.analysis.evaluation.rollout import Rollout, known_of_run
from persincent_spark.analysis.evaluation.summary import OF_PLAN, EvaluationSummary
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import LARGEST_AMOUNT
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import REDEMPTION
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.typed import Kind, find_header, missing_column, read_columns
from persincent_spark.tables.wide import find_header_set

_NEEDED: dict[str, Kind] = {
    "individual": "id",
    "default_alternative": "text",
    "alternative": "text",
    "incentive": "number",
    "gain": "number",
    PROPENSITY: "number",
    "outcome": "number",
}
_IF_THERE: dict[str, Kind] = {
    REDEMPTION: "number",
    ON_PLAN: "flag",
    "weight": "number",
    "group": "id",
    "cluster": "id",
}
_IF_NAMED: dict[str, Kind] = {"paid": "number", "period": "text"}
NO_ZEROS = (
    "every outcome in the log is above 0. If a join has dropped those who bought nothing, the gain "
    "is wrong: keep them, with an outcome of 0"
)


def is_bare_log(source: Source, options: TableOptions) -> bool:
    """Whether it is an allocation that has no predictions beside it."""
    is_log = all(find_header(source, name) for name in ("incentive", "gain"))
    if not (is_log or is_allocation(source)) or options.benefit is not None:
        return False
    return not find_header(source, "benefit") and not find_header_set(source.headers, ["benefit"])


def evaluate_log(
    source: Source,
    options: TableOptions,
    named: ExperimentOptions,
    bootstrap: BootstrapOptions,
    fixed_cost: float,
) -> EvaluationSummary:
    """Measure the plan that made this log, which does not tell its `fixed_cost`."""
    headers = _headers(source, vars(options) | vars(named))
    kinds = _NEEDED | _IF_THERE | _IF_NAMED
    columns = {role: (header, kinds[role]) for role, header in headers.items()}
    log = read_columns(source, columns, options).select(list(headers)).materialize()
    if REDEMPTION in headers and not log.where(~col(REDEMPTION).is_null()).count():
        del headers[REDEMPTION]  # a ledger has the column even without redemption
        log = log.select(list(headers))
    _refuse_bad_rows(log)
    known: dict[str, Any] = {
        "budget": None,
        "individuals": log.count(),
        "people": weighted_sums(log, {"people": lit(1.0)}).get((None, "people"), 0.0),
        "money_unit": None,
        "welfare_unit": None,
        "input": {},
    }
    rollout = _rollout(log, known, fixed_cost, has_redemption=REDEMPTION in headers)
    if not log.where(col("outcome") <= 0.0).count():
        rollout = replace(rollout, notes=[NO_ZEROS])
    return compare_sides(
        rollout, rollout.people, rollout.offers, headers, source.location, bootstrap
    )


def rollout_of_exploration(run: RunData) -> Rollout:
    """For a run in which some got a random offer."""
    grids = run.solution.curve.grids
    allocation = run.solution.allocation
    names = [name for name in (*_NEEDED, ON_PLAN, "weight", "group") if name != "outcome"]
    if grids.has_redemption:
        names.append(REDEMPTION)
    log = allocation.select(name for name in names if name in allocation.schema.names)
    rollout = _rollout(log, known_of_run(run), grids.terms.fixed_cost or 0.0, grids.has_redemption)
    return replace(rollout, header=run.summary.columns["individual"])


def _headers(source: Source, given: Mapping[str, Any]) -> dict[str, str]:
    headers = {}
    for role in _NEEDED | _IF_THERE | _IF_NAMED:
        name = given.get(role)
        if name is None and role in _IF_NAMED:
            continue
        if header := find_header(source, name or role):
            headers[role] = header
        elif role == PROPENSITY and not name:
            advice = f"A run writes it with {spell('explore')} or {spell('holdout')}"
            raise missing_column(source, role, advice)
        elif name or role in _NEEDED:
            advice = f"Name it with {spell(role)}" if role in given else "Join the whole allocation"
            raise missing_column(source, name or role, advice)
    return headers


def _refuse_bad_rows(log: Frame) -> None:
    names = log.schema.names
    visit = [name for name in ("individual", "period") if name in names]
    for name in (*visit, "default_alternative", "alternative", ON_PLAN):
        if name in names:
            refuse_any(log.where(col(name).is_null()), f"have no {name}", "log")
    repeated = log.total(visit, {"rows": ("count", "individual")}).where(col("rows") > 1)
    advice = "" if "period" in names else f". If they came again, name the {spell('period')}"
    refuse_any(repeated, f"have several rows{advice}", "log")
    refuse_unusable(log, "log")
    ranges = {
        "incentive": abs(col("incentive")) <= LARGEST_AMOUNT,
        "gain": abs(col("gain")) <= LARGEST_AMOUNT,
        PROPENSITY: (col(PROPENSITY) >= 1e-9) & (col(PROPENSITY) <= 1.0),
        REDEMPTION: (col(REDEMPTION) >= 0.0) & (col(REDEMPTION) <= 1.0),
        "weight": (col("weight") > 0.0) & (col("weight") <= LARGEST_AMOUNT),
    }
    for name, is_within in ranges.items():
        if name in names:
            kind = ": a chance from 0 to 1" if name in (PROPENSITY, REDEMPTION) else ""
            refuse_any(log.where(~is_within.or_else(False)), f"have no usable {name}{kind}", "log")


def _with_plan(log: Frame) -> Frame:
    """With ON_PLAN. After a hold-out alone, the propensities tell it."""
    if ON_PLAN in log.schema.names:
        return log
    has_offer = is_paid(log)
    log = log.with_columns({ON_PLAN: has_offer | col(PROPENSITY).eq(1.0)})
    # Then whoever may get an offer has just two ways, whose chances add up to 1.
    other_way = has_offer.choose(lit(1.0) - col(PROPENSITY), col(PROPENSITY))
    uncertain = log.where(col(PROPENSITY) < 1.0).with_columns({"share": other_way})
    by = ["period"] if "period" in log.schema.names else []
    spans = uncertain.total(by, {"least": ("min", "share"), "most": ("max", "share")})
    if spans.where(col("most") - col("least") > 1e-6).count():
        raise InputError(
            f"the log's propensities are not those of one hold-out, and it lacks the column "
            f"{ON_PLAN}. Join the whole allocation; if it holds several runs, name the "
            + spell("period")
        )
    return log


def _rollout(log: Frame, known: dict[str, Any], fixed_cost: float, has_redemption: bool) -> Rollout:
    log = _with_plan(log)
    has_offer = is_paid(log)
    is_treated = has_offer & col(ON_PLAN)
    people = log.where(is_treated | (~has_offer & ~col(ON_PLAN)))
    people = people.with_columns({HOLDOUT: ~has_offer})
    mean = col("incentive") * col(REDEMPTION) if has_redemption else col("incentive")
    amounts = {"spent": mean + fixed_cost, "predicted_gain": col("gain"), "offers": lit(1.0)}
    treated = log.where(is_treated)
    in_all = weighted_sums(treated, amounts)
    by_group = {}
    if "group" in log.schema.names:
        groups = people.total(["group"], {"rows": ("count", HOLDOUT)}).fetch(MOST_GROUPS + 1)
        found = weighted_sums(treated, amounts, "group") if len(groups) <= MOST_GROUPS else {}
        for name in groups["group"].to_pylist():
            by_group[name] = (
                found.get((name, "spent"), 0.0),
                found.get((name, "predicted_gain"), 0.0),
            )
    return Rollout(
        people=people,
        among=OF_PLAN,
        by_group=by_group,
        header="individual",
        known=known | {name: in_all.get((None, name), 0.0) for name in amounts},
        offers=log,
        fixed_cost=fixed_cost,
        has_redemption=has_redemption,
    )
