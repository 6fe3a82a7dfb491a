"""What a summary and a page say of a spend that is left to chance, and of a measured gain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from persincent_spark.allocation.coupons.measured import Measurements
from persincent_spark.allocation.limits.measures import is_redemptions
from persincent_spark.allocation.limits.totals import Limit
from persincent_spark.display import number


@dataclass(frozen=True, kw_only=True)
class ChanceFigures:
    """Keys of a run's summary. docs/format.md defines them."""

    spend_interval: list[float] | None = None
    overspend_risk: float | None = None
    largest_spend: float | None = None
    chance_margin: float | None = None
    measured_gain: float | None = None
    evaluation: Measurements | None = None


def risk_text(risk: float) -> str:
    """Such as "4.9%"."""
    if 0 < risk < 0.0005:
        return "under 0.1%"
    return f"{risk:.1%}" if risk else "none"


def on_the_limits(
    measured: Measurements | None, limits: Sequence[Limit], caps_groups: bool, group: str
) -> list[str]:
    """Which bounds an evaluation does not correct. `group` is the header of that column."""
    if measured is None:
        return []
    said = []
    if any(each.measure == "gain" or each.per in ("gain", "spend") for each in limits):
        said.append(
            "Limits on the benefit or on a ratio hold for the input's own figures, and not for the "
            "measured ones."
        )
    caps = [e for e in limits if e.max is not None and (e.spend_cap or is_redemptions(e.measure))]
    filters = {name for each in caps for name in each.where} - {"alternative"}
    if caps_groups:
        filters.add("group")
    if measured.by_group:
        filters -= {"group", group}
    if measured.has_spend and filters:
        said.append(
            "A cap on some customers takes their chances to be as far off as everyone's. To "
            "measure their own, make them a group, here and in the evaluation."
        )
    return said


def on_the_risk(
    figures: ChanceFigures, predicted: float, money: Callable[[float], str] = number
) -> str:
    """What the risk rests on. `predicted` is the spend by the input's own figures."""
    if figures.evaluation is not None and figures.evaluation.has_spend:
        return (
            "The spend and its risk allow for what the evaluation found to be paid, and for the "
            f"error of that. By the input alone, the offers would cost {money(predicted)}."
        )
    said = "The risk takes the chances of redemption as exact."
    if figures.chance_margin is not None:
        said += (
            f" If they are all {figures.chance_margin:.1%} higher, the budget is passed about half "
            "the time."
        )
    return f"{said} An evaluation of what was paid measures how far off they are."
