"""The kernels of `prepare`: utilities drawn in units of their scale, and then put into money."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from persincent_spark.choice.observed import LARGEST, Observed, carried, observe
from persincent_spark.choice.own_scales import OWN_SCALE, own_scales
from persincent_spark.choice.plan import Plan
from persincent_spark.choice.record_stats import (
    RecordStats,
    collect_stats,
    row_coefficients,
    row_slopes,
    term_rows,
)
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels import draws
from persincent_spark.kernels.grid import exact_sum, exact_sums
from persincent_spark.kernels.logit import logsumexp
from persincent_spark.kernels.segments import Floats
from persincent_spark.tables.checks import Batch
from persincent_spark.tables.roles import MEAN_SCALE

TOP = "\0top"  # on each row, the utility of the individual's chosen alternative
# Beyond this many scales, a float cannot tell utilities a millionth of a scale apart.
LARGEST_UTILITY = 1e8


def drawn_schema(plan: Plan, records: pa.Schema) -> pa.Schema:
    """The columns that `draw` gives."""
    columns = {
        "individual": records.field("individual").type,
        "alternative": pa.string(),
        **dict.fromkeys(("utility", "social", "systematic_utility"), pa.float64()),
        "chosen": pa.bool_(),
    }
    if "weight" in plan.conditions:
        columns["weight"] = pa.float64()
    for name, column in plan.carried.items():
        if isinstance(column.source, tuple):
            columns[name] = pa.string() if column.is_text else pa.float64()
        else:
            columns[name] = records.field(column.source.name).type
    return pa.schema(columns | {TOP: pa.float64(), OWN_SCALE: pa.float64()})


def final_schema(drawn: pa.Schema, labels: Mapping[str, str], per_individual: bool) -> pa.Schema:
    """The columns that `in_money` gives."""
    scales = ["utility_scale", *[MEAN_SCALE] * per_individual]
    added = [*((name, pa.float64()) for name in scales), *((name, pa.string()) for name in labels)]
    return pa.schema([*(field for field in drawn if field.name not in (TOP, OWN_SCALE)), *added])


def _social(plan: Plan, observed: Observed) -> Floats:
    assert plan.social
    social, values = plan.model.social, observed.cells.numbers(plan.social)
    if social.distance:
        names = observed.batch.names.to_pylist()
        for name in (name for name in names if name not in social.factors):
            raise InputError(
                f"the alternative {name} has no emission factor. Under [social.factors], give it "
                f"kg per km, or one of {', '.join(social.factors)}"
            )
        values = values * np.array([social.factors[name] for name in names])[observed.batch.name]
    return values if social.indicator else 0.0 - values


def _with_predictions(stats: RecordStats, batch: Batch, systematic: Floats) -> RecordStats:
    """Add how well the coefficients explain the batch's choices."""
    chosen, weight, people = batch.values("chosen"), batch.values("weight"), batch.people
    log_share = systematic - people.spread(logsumexp(systematic, people))
    names: list[str] = batch.names.to_pylist()
    predicted = exact_sums(weight * np.exp(log_share), batch.name.astype(np.int64))
    return replace(
        stats,
        advantage=exact_sum(weight[chosen] * (log_share[chosen] + np.log(people.sizes))),
        predicted={names[at]: total for at, total in predicted.items()},
        squared_weights=exact_sum(np.minimum(weight[chosen], LARGEST) ** 2),
    )


def draw(
    plan: Plan, coefficients: Mapping[str, float], seed: int, ids: str | None, records: pa.Table
) -> tuple[dict[str, pa.Table], RecordStats]:
    """Draw a batch's utilities, in units of the scale, so that each observed choice is the best.

    `ids` is the kind of ids that the draws are made from.
    """
    observed, findings = observe(plan, records)
    if observed is None:
        return {}, RecordStats(findings)
    batch, terms = observed.batch, [term_rows(bound, observed) for bound in plan.terms]
    # Term by term: a matrix product could round differently in batches of another shape.
    systematic = np.zeros(batch.people.rows)
    for own in terms:
        systematic += own.value * row_coefficients(own, coefficients)
    slopes = row_slopes(plan, observed, terms, coefficients, "cost")
    scales, scale_stats = own_scales(batch.people, slopes)
    chosen = batch.values("chosen")
    noise = draws.gumbel(batch.row_hashes(ids), seed)
    utility = draws.given_choice(systematic, chosen, batch.people, noise)
    for row in np.flatnonzero(chosen & ~(np.abs(utility) < LARGEST_UTILITY))[:1].tolist():
        raise InputError(
            f"individual {batch.table['individual'][row]} has a utility of {utility[row]:.3g} "
            "times the scale, which leaves its random term no digits. Check the terms' units"
        )
    columns = {
        **{name: batch.table[name] for name in ("individual", "alternative", "chosen", "weight")},
        **{name: carried(plan, name, observed.records, observed.cells) for name in plan.carried},
        "utility": utility,
        "social": _social(plan, observed),
        "systematic_utility": systematic,
        TOP: batch.people.spread(utility[chosen]),
        OWN_SCALE: batch.people.spread(scales),
    }
    stats = replace(collect_stats(plan, observed, terms, findings), scales=scale_stats)
    return {"drawn": pa.table(columns)}, _with_predictions(stats, batch, systematic)


def in_money(
    mean: float, per_individual: bool, labels: Mapping[str, str], drawn: pa.Table
) -> pa.Table:
    """Convert drawn utilities to money, at the `mean` scale or each one's own, and add labels."""
    own = arrays.to_numpy(drawn[OWN_SCALE])
    scale = np.where(per_individual & (own > 0), own, mean)
    utility, top, systematic = (
        scale * arrays.to_numpy(drawn[name]) for name in ("utility", TOP, "systematic_utility")
    )
    decimals = draws.decimals_for(mean)
    columns = {name: drawn[name] for name in drawn.column_names} | {
        "utility": draws.rounded(utility, top, arrays.to_numpy(drawn["chosen"]), decimals),
        "systematic_utility": systematic.round(decimals) + 0.0,
        "utility_scale": scale,
        **({MEAN_SCALE: np.full(drawn.num_rows, mean)} if per_individual else {}),
        **{name: pa.repeat(label, drawn.num_rows) for name, label in labels.items()},
    }
    return pa.table(columns)
