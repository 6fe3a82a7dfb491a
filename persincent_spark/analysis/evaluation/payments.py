"""What a run's own offers were paid: in all, by offer and by group."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.columns import ON_PLAN, PROPENSITY
from persincent_spark.allocation.coupons.chances import mean_chances
from persincent_spark.allocation.weighted_sums import weight_of
from persincent_spark.analysis.evaluation.folds import FOLD, added_up, by_fold, integer_fields
from persincent_spark.analysis.evaluation.rollout import Rollout
from persincent_spark.analysis.evaluation.spending import SpendByFold
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.inference import Resamples, fold_of
from persincent_spark.kernels.segments import Floats
from persincent_spark.kernels.streams import MIXED
from persincent_spark.tables.checks import REDEMPTION
from persincent_spark.tables.ids import id_hashes

FEW_RANDOM = 100  # random offers of one kind: with fewer, their mean chance is too unsure
LEAST_SPREAD = 1e-4  # of the chances: their variance over their squared mean
# Without fixed costs. The last two are the first two, times the chance.
_AMOUNTS = ("predicted", "measured", "fixed", "face", "predicted moment", "measured moment")


@dataclass(frozen=True)
class PaymentsByFold:
    """Each of `_AMOUNTS`, with a row for each fold and a column for each value of a key."""

    totals: dict[str, Floats]

    @classmethod
    def of(
        cls, rollout: Rollout, offers: Frame, key: str, values: pa.Array, seed: int
    ) -> "PaymentsByFold":
        """`offers` are rows of the allocation that have one, with what was paid."""
        weight = weight_of(offers)
        chance = col(REDEMPTION) if rollout.has_redemption else lit(1.0)
        face, measured = col("incentive") * weight, col("paid") * weight
        fixed = weight * rollout.fixed_cost
        amounts = (face * chance, measured, fixed, face, face * chance * chance, measured * chance)
        unit = col("cluster" if "cluster" in offers.schema.names else "individual")
        keys = {"cluster": unit, key: col(key)}
        rows = offers.select(keys | dict(zip(_AMOUNTS, amounts, strict=True)))
        sizes: Aggregates = {name: ("max", abs(col(name))) for name in _AMOUNTS}
        (largest,) = rows.total([], sizes).fetch().to_pylist()
        grid = Grid.fit(max(each or 0.0 for each in largest.values()), rows.count())
        schema = pa.schema([(FOLD, pa.int64()), rows.schema.field(key), *integer_fields(_AMOUNTS)])
        parts = rows.map(partial(_of_batch, seed, grid, key), schema)
        units = by_fold(parts, key, values, _AMOUNTS)
        return cls({name: grid.values(each) for name, each in units.items()})

    @property
    def spend(self) -> SpendByFold:
        """With the fixed costs."""
        fixed = self.totals["fixed"]
        return SpendByFold(self.totals["predicted"] + fixed, self.totals["measured"] + fixed, fixed)

    def _per(self, above: str, below: str) -> Floats:
        top, bottom = (self.totals[name].sum(axis=0) for name in (above, below))
        ratios: Floats = np.divide(top, bottom, np.zeros_like(top), where=bottom != 0)
        return ratios

    def keys(self, resamples: Resamples, names: list[str]) -> dict[str, Any]:
        """The summary's, for columns that are the alternatives of these names.

        `chance_pull` is s in: true chance = ratio × predicted + s × (the offer's mean − predicted).
        """
        totals, offers = self.totals, self.spend.offers(resamples, names)
        mean, ratio = self._per("predicted", "face"), self._per("measured", "predicted")
        residual = totals["measured"] - ratio * totals["predicted"]
        moment = totals["measured moment"] - ratio * totals["predicted moment"]
        above = (mean * residual - moment).sum(axis=1)
        spread = (totals["predicted moment"] - mean * totals["predicted"]).sum()
        if spread <= LEAST_SPREAD * totals["predicted moment"].sum():
            return {"by_alternative": offers}
        error = resamples.error(resamples.totals(above))
        chances = dict(zip(names, mean.tolist(), strict=True))
        return {
            "by_alternative": [replace(each, chance=chances[each.alternative]) for each in offers],
            "chance_pull": [float(above.sum() / spread), float(error / spread)],
        }


def _of_batch(seed: int, grid: Grid, key: str, table: pa.Table) -> pa.Table:
    keys = {FOLD: fold_of(id_hashes(table["cluster"], MIXED), seed), key: table[key]}
    return added_up(keys, {name: grid.units(arrays.to_numpy(table[name])) for name in _AMOUNTS})


def chances_of_everyone(offers: Frame) -> dict[str, float] | None:
    """The mean chances of all who could have had each offer, where the random offers tell them."""
    if ON_PLAN not in offers.schema.names:
        return None
    random = offers.where(~col(ON_PLAN)).total(["alternative"], {"n": ("count", "alternative")})
    enough = random.where(col("n") >= FEW_RANDOM).fetch()["alternative"].to_pylist()
    chances = mean_chances(offers, lit(1.0) / col(PROPENSITY))
    return {name: chance for name, chance in chances.items() if name in enough}
