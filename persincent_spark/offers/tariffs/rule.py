"""From a tariff's amounts to what each row of the candidates is offered."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.kernels import pricing
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.offers.columns import CELL, UNIT
from persincent_spark.offers.tariffs.shape import GAIN, POSTED, TariffShape

_NUDGE = 1 + 1e-13  # so that 3 km at 0.1 are 0.30, and not 0.29 once rounded down
_LARGEST = 2.0**52  # units that a float holds exactly


@dataclass(frozen=True)
class TariffRule:
    """What workers need of a `Tariff`. By default it is one rate per unit of gain."""

    shape: TariffShape = POSTED
    keys: Ints | None = None
    cell_of_key: Ints | None = None
    is_given: bool = False  # by the user, so that it is paid whatever the budget
    clips_records: bool = False  # see `OfferFigures`

    def cells(self, candidates: pa.Table) -> Ints:
        """By row. One that may not be paid has any cell, and no units."""
        if not self.shape.by or self.keys is None or self.cell_of_key is None:
            return np.zeros(len(candidates), dtype=np.int64)
        place = np.searchsorted(self.keys, arrays.to_numpy(candidates[CELL]))
        return np.append(self.cell_of_key, 0).take(place)

    def units(self, candidates: pa.Table) -> Floats:
        """By row, how many times her cell's amount she gets in a period."""
        gain = arrays.to_numpy(candidates["gain"])
        is_eligible = self.shape.is_eligible(gain)
        if self.shape.per is None:
            return is_eligible.astype(np.float64)
        if self.shape.per == GAIN:
            return np.maximum(gain, 0.0)
        return np.where(is_eligible, arrays.to_numpy(candidates[UNIT]), 0.0)

    def most(self, rules: pricing.OfferRules) -> float:
        """For one person. A tariff that is found offers nobody more than the whole budget."""
        most = min(rules.most, _LARGEST)
        return most if self.is_given else max(min(most, rules.left - rules.fixed), 0)

    def payable(self, rules: pricing.OfferRules, known: pricing.Prospects, due: Floats) -> Floats:
        """What a block is paid of the amounts that are `due`."""
        if self.clips_records:
            return pricing.payable(rules, due, pricing.most_for_each(rules, known))
        return pricing.payable(rules, due * _NUDGE, self.most(rules))
