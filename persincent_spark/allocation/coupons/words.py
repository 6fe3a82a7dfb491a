"""What a summary and a page say of a spend that is left to chance, and of a measured gain."""

from collections.abc import Callable
from dataclasses import dataclass

from persincent_spark.allocation.coupons.measured import Measurements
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
