"""A run or a campaign against its own hold-out.

The gain is the difference between the two mean outcomes, times the people who were not held out.
"""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.columns import ON_PLAN
from persincent_spark.allocation.exact_totals import (
    paid,
)
from persincent_spark.allocation.weighted_sums import weight_of
from persincent_spark.analysis.evaluation.folds import (
    MOST_GROUPS,
    TOO_MANY_GROUPS,
    groups_to_show,
    interval_doubts,
    no_events,
    resamples_for,
)
from persincent_spark.analysis.evaluation.options import BootstrapOptions, ExperimentOptions
from persincent_spark.analysis.evaluation.outcomes import (
    outcome_headers,
    read_outcomes,
    refuse_bad_payments,
    refuse_unoffered,
    with_outcomes,
)
from persincent_spark.analysis.evaluation.payments import PaymentsByFold, chances_of_everyone
from persincent_spark.analysis.evaluation.rollout import Rollout
from persincent_spark.analysis.evaluation.sides import (
    Side,
    SideGains,
    are_out_of_balance,
    measure_gains,
    total_by_side,
    widened_for_few,
)
from persincent_spark.analysis.evaluation.summary import (
    OF_PLAN,
    EvaluationSummary,
    HoldoutComparison,
    MeasuredGroup,
)
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import col
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import REDEMPTION
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.sources import open_source

_OUTCOME_RANGE: Aggregates = {"lowest": ("min", "outcome"), "highest": ("max", "outcome")}


_PERSON = ["individual"]


def _measured_groups(
    rollout: Rollout, people: Frame, groups: pa.Array, found: SideGains
) -> list[MeasuredGroup]:
    ranges = people.total(["group"], _OUTCOME_RANGE)
    varied = ranges.where(col("lowest") < col("highest")).fetch()["group"]
    has_events = arrays.to_numpy(pc.is_in(groups, arrays.as_type(varied, groups.type)))
    is_measured = has_events & ~np.isnan(found.error)
    measured = []
    for at, name in enumerate(groups.to_pylist()):
        spent, predicted_gain = rollout.by_group[name]
        measured.append(
            MeasuredGroup(
                group=name,
                spent=spent,
                predicted_gain=predicted_gain,
                measured_gain=float(found.gain[at]) if is_measured[at] else None,
                standard_error=float(found.error[at]) if is_measured[at] else None,
            )
        )
    return measured


def evaluate_holdout(
    rollout: Rollout,
    outcomes: TableLike,
    options: TableOptions,
    named: ExperimentOptions,
    bootstrap: BootstrapOptions,
) -> EvaluationSummary:
    """`options` and `named` say how to read `outcomes`."""
    source = open_source(outcomes, options, rollout.people.engine)
    headers = outcome_headers(source, options, named, rollout.header)
    rows = read_outcomes(source, headers, options, rollout.people.schema.field("individual"))
    people = with_outcomes(rollout.people, rows)
    offers = None
    if named.paid is not None:
        if rollout.offers is None:
            raise InputError(f"{spell('paid')} is for a run on costs and benefits")
        strangers = rows.join(rollout.offers.select(_PERSON), _PERSON, "anti")
        refuse_unoffered(strangers, headers["paid"])
        offers = rollout.offers.join(rows, _PERSON, "left").materialize()
    return compare_sides(rollout, people, offers, headers, source.location, bootstrap)


def _refuse_lost_rows(treated: Side, held_out: Side) -> None:
    if are_out_of_balance(treated, held_out):
        found = held_out.records.sum()
        due = found * treated.people.sum() / held_out.people.sum()
        raise InputError(
            f"the propensities do not fit the log: {found:,.0f} were left without the plan's "
            f"offer, where about {due:,.0f} are due. Rows may have been lost in a join: keep "
            "every row of the allocation, with an outcome of 0 where nothing happened"
        )


def compare_sides(
    rollout: Rollout,
    people: Frame,
    offers: Frame | None,
    headers: dict[str, str],
    location: str | None,
    bootstrap: BootstrapOptions,
) -> EvaluationSummary:
    """`people` and `offers` are the rollout's, with the columns of the outcomes."""
    people = people.with_columns({"weight": weight_of(people)})
    span = people.total([], _OUTCOME_RANGE).fetch().to_pylist()[0]
    lowest = span["lowest"] or 0.0  # outcomes count from here, so that their level does not matter
    people = people.with_columns({"outcome": col("outcome") - lowest})

    groups = groups_to_show(rollout.by_group, people.schema)
    by_group = total_by_side(people, groups, bootstrap.seed)
    treated = by_group.treated.pooled()
    held_out = by_group.held_out.pooled()
    if min(treated.records.sum(), held_out.records.sum()) < 2:
        raise InputError(
            f"there are too few to compare: {treated.records.sum():.0f} treated, and "
            f"{held_out.records.sum():.0f} held out"
        )
    if span["lowest"] == span["highest"]:
        raise no_events(headers["outcome"])

    heads = treated.heads + held_out.heads
    resamples = resamples_for(heads, bootstrap)
    overall = measure_gains(treated, held_out, resamples)
    if rollout.among == OF_PLAN:
        _refuse_lost_rows(treated, held_out)
        overall = widened_for_few(overall, treated, held_out)
    notes = rollout.notes + interval_doubts(heads, [treated.influence() - held_out.influence()])
    if len(rollout.by_group) > MOST_GROUPS:
        notes.append(TOO_MANY_GROUPS)
    measured_groups = None
    if groups is not None:
        gains = measure_gains(by_group.treated, by_group.held_out, resamples)
        measured_groups = _measured_groups(rollout, people, groups, gains)

    known = dict(rollout.known)
    known["input"] = known["input"] | {"location": location}
    settings: dict[str, Any] = {"replicates": bootstrap.replicates, "seed": bootstrap.seed}
    if rollout.offers is not None:
        given = paid(rollout.offers).total(["alternative"], {"n": ("count", "alternative")})
        known["alternatives"] = sorted(given.fetch()["alternative"].to_pylist())
        if rollout.has_redemption:
            settings[REDEMPTION] = True
        if rollout.fixed_cost:
            settings["fixed_cost"] = rollout.fixed_cost
    if offers is not None and "paid" in headers:
        refuse_bad_payments(offers, headers["paid"], rollout.has_redemption)
        names, offers = known["alternatives"], paid(offers)
        planned = offers.where(col(ON_PLAN)) if ON_PLAN in offers.schema.names else offers
        totalled = partial(PaymentsByFold.of, rollout, seed=bootstrap.seed)
        of_plan = of_all = totalled(offers, "alternative", pa.array(names, pa.string()))
        if planned is not offers:
            of_plan = totalled(planned, "alternative", pa.array(names, pa.string()))
        known |= of_plan.spend.pooled().keys(resamples, float(overall.gain), overall.replicates)
        known |= of_all.keys(resamples, names)
        if rollout.has_redemption:
            known["mean_chances"] = chances_of_everyone(offers)
        if groups is not None and measured_groups is not None:
            spend = totalled(planned, "group", groups).spend
            measured_groups = spend.added_to(measured_groups, resamples)
    return EvaluationSummary(
        **known,
        measured_gain=float(overall.gain),
        standard_error=float(overall.error),
        groups=measured_groups,
        holdout=HoldoutComparison(
            among=rollout.among,
            treated=int(treated.records.sum()),
            held_out=int(held_out.records.sum()),
            treated_mean=lowest + float(treated.mean),
            held_out_mean=lowest + float(held_out.mean),
        ),
        folds=resamples.folds,
        columns=headers,
        settings=settings,
        engine=people.engine.name,
        notes=notes,
    )
