"""What a run did, as far as its outcomes are to be compared with a hold-out's."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

from persincent_spark.allocation.columns import GAINED, HOLDOUT, SPENT
from persincent_spark.allocation.exact_totals import (
    columns_for_totals,
    paid,
    sums,
    with_totals,
)
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_input import is_missing, reopen
from persincent_spark.analysis.evaluation.folds import (
    MOST_GROUPS,
)
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, quietly
from persincent_spark.serving.batches import within_reach
from persincent_spark.serving.calibrate import prices_of
from persincent_spark.spelling import spell

MOST_BEYOND_REACH = 0.01  # of the predicted gain: what may lie outside of the policy's reach
_PERSON = ["individual"]


@dataclass(frozen=True, kw_only=True)
class Rollout:
    """What a run or a campaign did: whom it held out, what it spent and what it predicted."""

    # Those to compare: `individual`, HOLDOUT, and maybe `weight`, `group` and PROPENSITY.
    people: Frame
    among: str = "everyone"
    by_group: dict[Any, tuple[float, float]]  # the spend and the predicted gain
    header: str  # of the ids in its input
    known: dict[str, Any]  # keys of the evaluation's summary
    notes: list[str] = field(default_factory=list)
    offers: Frame | None = None  # for costs and benefits: the allocation
    fixed_cost: float = 0.0
    has_redemption: bool = False


def no_holdout(what: str) -> InputError:
    """The error for a run or a campaign in which nobody was held out."""
    return InputError(
        f"this {what} has no hold-out to measure it against: {spell('holdout')} makes one"
    )


def rollout_of_run(run: RunData, table: TableLike | None) -> Rollout:
    """Outcomes of those whom the policy would never pay only add noise, so they are left out."""
    allocation, grids = run.solution.allocation, run.solution.curve.grids
    if not grids.terms.holdout:
        raise no_holdout("run")
    wanted = ("individual", HOLDOUT, "weight", "group")
    people = allocation.select([name for name in wanted if name in allocation.schema.names])
    among = "everyone"
    notes = []
    if is_missing(run, table):
        notes.append(
            "the run's input was not found, so everyone is compared, and not just those whom its "
            f"policy may pay. The error is smaller with {spell('input')}"
        )
    elif (payable := _payable(run, table)) is not None:
        people = people.join(payable, _PERSON, "inner")
        among = "within reach"
    return Rollout(
        people=people,
        among=among,
        by_group=_planned_by_group(run),
        header=run.summary.columns["individual"],
        known=known_of_run(run),
        notes=notes,
        offers=allocation.select(columns_for_totals(allocation, grids)) if run.has_costs else None,
        fixed_cost=grids.terms.fixed_cost or 0.0,
        has_redemption=grids.has_redemption,
    )


def known_of_run(run: RunData) -> dict[str, Any]:
    """The keys of an evaluation's summary that the run has already. Its spend is as predicted."""
    summary = run.summary
    return {
        "spent": run.solution.totals.spent,
        "budget": summary.budget,
        "predicted_gain": summary.welfare_gain,
        "offers": summary.people_shifted,
        "individuals": summary.individuals,
        "people": summary.people,
        "rejected": summary.rejected,
        "money_unit": summary.money_unit,
        "welfare_unit": summary.welfare_unit,
        "input": {"result": run.folder, "fingerprint": summary.input["fingerprint"]},
    }


def _payable(run: RunData, table: TableLike | None) -> Frame | None:
    """The ids of those whom the run's prices may pay. None if it gains much from others too."""
    allocation, grids = run.solution.allocation, run.solution.curve.grids
    with quietly():
        payable = within_reach(prices_of(run), reopen(run, table))
    ids = allocation.select(_PERSON).schema
    payable = payable.map(partial(arrays.conform, schema=ids), ids)
    others = with_totals(paid(allocation).join(payable, _PERSON, "anti"), grids)
    missed = others.total([], {GAINED: ("sum", abs(col(GAINED)))}).fetch()[GAINED][0].as_py()
    if grids.gained.value(missed or 0) > MOST_BEYOND_REACH * abs(run.summary.welfare_gain):
        return None
    return payable


def _planned_by_group(run: RunData) -> dict[Any, tuple[float, float]]:
    allocation, grids = run.solution.allocation, run.solution.curve.grids
    if "group" not in allocation.schema.names:
        return {}
    totals = with_totals(allocation, grids).total(["group"], sums(SPENT, GAINED))
    return {
        row["group"]: (grids.spent.value(row[SPENT]), grids.gained.value(row[GAINED]))
        for row in totals.fetch(MOST_GROUPS + 1).to_pylist()
    }
