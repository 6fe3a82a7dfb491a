"""Each offer's mean chance, which tells whether an evaluation was of the model at hand."""

from collections.abc import Mapping

from persincent_spark.allocation.weighted_sums import weighted_sums
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import Expr, col, lit
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.grid import LARGEST_AMOUNT, to_digits
from persincent_spark.tables.checks import REDEMPTION

# Factors by which a mean chance may differ from the evaluation's.
DOUBTFUL = 1.15
TOO_FAR = 1.5


def mean_chances(offers: Frame, stands_for: Expr | None = None) -> dict[str, float]:
    """By alternative. In a sample, each row `stands_for` so many."""
    is_usable = (col(REDEMPTION) >= 0.0) & (col(REDEMPTION) <= 1.0)
    is_usable &= ~col("alternative").is_null()
    if "weight" in offers.schema.names:
        is_usable &= (col("weight") > 0.0) & (col("weight") <= LARGEST_AMOUNT)
    count = lit(1.0) if stands_for is None else stands_for
    amounts = {"offers": count, "uses": count * col(REDEMPTION)}
    sums = weighted_sums(offers.where(is_usable.or_else(False)), amounts, "alternative")
    names = sorted({name for name, _ in sums if sums[name, "uses"] > 0})
    return {name: to_digits(sums[name, "uses"] / sums[name, "offers"], 6) for name in names}


def check_chances_alike(own: Mapping[str, float], measured: Mapping[str, float]) -> None:
    """A ratio that was measured on other chances would correct these wrongly, or twice."""
    apart = {
        name: max(own[name] / chance, chance / own[name])
        for name, chance in measured.items()
        if name in own
    }
    if not apart or max(apart.values()) <= DOUBTFUL:
        return
    name = max(apart, key=apart.__getitem__)
    found = (
        f"the chance of {name!r} averages {own[name]:.3g} here, and {measured[name]:.3g} in the "
        "evaluation"
    )
    advice = "Evaluate these chances on customers like these, such as last week's"
    if apart[name] > TOO_FAR:
        raise InputError(f"{found}, which was then of another model or other customers. {advice}")
    warn(f"{found}. If the model has changed, the spend is off by as much. {advice}")
