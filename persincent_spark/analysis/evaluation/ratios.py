"""From an evaluation to the ratios that a run allows for."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.coupons.measured import Measurements, PartRatio
from persincent_spark.analysis.evaluation.summary import EvaluationSummary, MeasuredOffer
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import to_digits
from persincent_spark.kernels.segments import Bools, Floats
from persincent_spark.spelling import spell
from persincent_spark.tables.limit_columns import as_filter_text

# At the head of a curve so few are served that the errors themselves are unsure. A plan there
# takes the ratios of the first point with so many offers, and a spend of so many standard errors.
FEW_OFFERS = 500
FEW_ERRORS = 4
DIGITS = 9  # of a ratio, so that no library's last bits reach a plan
_TOTALS = ("spent", "predicted_gain", "measured_gain", "standard_error", "offers")
_OF_SPEND = ("measured_spend", "spend_standard_error")


def measurements_of(
    summary: EvaluationSummary, curve: pa.Table | None, has_limits: bool
) -> Measurements:
    """For a run that `has_limits` or not."""
    if summary.alternatives is None:
        raise InputError(
            "this evaluation does not name the offers that it measured. Make it again with this "
            "release, from a table of costs and benefits"
        )
    points = _points(summary, curve, has_limits)
    fixed = (summary.settings.get("fixed_cost") or 0.0) * points["offers"]
    payments = points["spent"] - fixed
    is_usable: Bools = points["predicted_gain"] > 0
    is_sure = points["offers"] * summary.individuals / summary.people >= FEW_OFFERS
    paid = None
    if summary.measured_spend is not None:
        paid = points["measured_spend"] - fixed
        is_usable &= (payments > 0) & (paid > 0)
        is_sure &= paid >= FEW_ERRORS * points["spend_standard_error"]
    if not is_usable.any():
        raise InputError(
            "the evaluation measured no plan that is predicted to gain and was paid anything, so "
            f"it tells nothing of this one. Evaluate on more customers, or check {spell('paid')}"
        )
    usable = np.flatnonzero(is_usable)
    sure = np.flatnonzero(is_usable & is_sure)
    kept = usable[usable >= sure[0]] if len(sure) else usable[-1:]
    # Of points at one efficiency, the last has measured the most.
    _, places = np.unique(points["efficiency"][kept[::-1]], return_index=True)
    kept = kept[::-1][places]

    def share(above: Floats, below: Floats) -> list[float]:
        return [to_digits(each, DIGITS) for each in above[kept] / below[kept]]

    offers, (pull, pull_error) = summary.by_alternative or [], summary.chance_pull or (0.0, 0.0)
    return Measurements(
        alternatives=summary.alternatives,
        has_redemption=bool(summary.settings.get("redemption")),
        has_every_alternative=summary.holdout is None and not summary.settings.get("left_out"),
        efficiency=points["efficiency"][kept].tolist(),
        payments=[to_digits(each, DIGITS) for each in payments[kept]],
        predicted_gain=[to_digits(each, DIGITS) for each in points["predicted_gain"][kept]],
        gain_ratio=share(points["measured_gain"], points["predicted_gain"]),
        gain_error=share(points["standard_error"], points["predicted_gain"]),
        spend_ratio=None if paid is None else share(paid, payments),
        spend_error=None if paid is None else share(points["spend_standard_error"], payments),
        own_efficiency=_own_efficiency(summary, points) if len(kept) > 1 else None,
        by_alternative=_parts(summary, {each.alternative: each for each in offers}),
        by_group=_parts(summary, _groups_as_offers(summary)),
        pull=to_digits(min(max(pull, 0.0), 1.0), DIGITS),
        pull_error=to_digits(min(pull_error, 0.5), DIGITS),
        mean_chances=summary.mean_chances or {},
    )


def _points(
    summary: EvaluationSummary, curve: pa.Table | None, has_limits: bool
) -> Mapping[str, Floats]:
    """Its curve; or its own plan, where that is more like the run's or is all that it measured."""
    names = _TOTALS if summary.measured_spend is None else _TOTALS + _OF_SPEND
    is_off_curve = summary.settings.get("limited") or summary.settings.get("policy")
    if curve is not None and len(curve) > 1 and not (has_limits and is_off_curve):
        points = {name: arrays.to_numpy(curve[name]) for name in (*names, "efficiency")}
        has_step = ~np.isnan(points["efficiency"])
        if has_step.any() and points["spent"][-1] >= summary.spent * (1 - 1e-9):
            return {name: values[has_step] for name, values in points.items()}
    own = {name: np.array([float(getattr(summary, name))]) for name in names}
    return own | {"efficiency": np.ones(1)}


def _own_efficiency(summary: EvaluationSummary, points: Mapping[str, Floats]) -> float:
    return float(np.interp(summary.spent, points["spent"], points["efficiency"]))


def _groups_as_offers(summary: EvaluationSummary) -> dict[str, MeasuredOffer]:
    """Their payments without fixed costs, by their names as a limit's filter has them."""
    groups = [each for each in summary.groups or () if each.measured_spend is not None]
    if not groups:
        return {}
    names = as_filter_text(pa.array([each.group for each in groups])).to_pylist()
    found = {}
    for name, each in zip(names, groups, strict=True):
        fixed = each.fixed_costs or 0.0
        paid, error = (each.measured_spend or 0.0) - fixed, each.spend_standard_error or 0.0
        found[name or ""] = MeasuredOffer(name or "", each.spent - fixed, paid, error)
    return found


def _parts(summary: EvaluationSummary, parts: Mapping[str, MeasuredOffer]) -> dict[str, PartRatio]:
    """Of those that were paid often enough."""
    fixed = summary.fixed_costs
    predicted, measured = summary.spent - fixed, (summary.measured_spend or 0.0) - fixed
    found = {}
    for name, each in parts.items():
        is_sure = each.measured_spend >= FEW_ERRORS * each.spend_standard_error
        if is_sure and min(each.spent, each.measured_spend, predicted, measured) > 0:
            found[name] = PartRatio(
                factor=to_digits(each.measured_spend / each.spent * predicted / measured, DIGITS),
                error=to_digits(each.spend_standard_error / each.measured_spend, DIGITS),
                share=to_digits(each.spent / predicted, DIGITS),
                chance=each.chance and to_digits(each.chance, DIGITS),
            )
    return found
