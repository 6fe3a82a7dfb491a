"""Finding a tariff: solve on a sample, check on everybody, and correct the sample's errors.

Amounts are only ever published once a pass over everybody has found that all bounds hold.
"""

from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.segments import Floats
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.assessor import Assessor
from persincent_spark.offers.balance import UnmetLimitsError, rounded_price
from persincent_spark.offers.columns import ID_DRAW
from persincent_spark.offers.pricer import Pricer, RoundPrices
from persincent_spark.offers.sample import CHANCE, CandidateSample
from persincent_spark.offers.tariffs.cells import Tariff
from persincent_spark.offers.tariffs.program import TariffProgram
from persincent_spark.offers.tariffs.rounding import published
from persincent_spark.offers.tariffs.rule import TariffRule
from persincent_spark.sizes import SIZES

FEWEST_OF_A_CELL, MOST_OF_A_CELL = 20, 400  # individuals in the sample, whatever the cell's size
MOST_PASSES, ENOUGH_PASSES = 12, 5  # after the second number, any tariff that holds will do
MARGIN = 5e-4  # how far inside its bound a row is aimed, as a share of its size
CLOSE = 2e-3  # a correction below this share is not worth another pass
FLOOR_SHARE = 0.995  # so that floors which fill the budget still fit it


def _drawn(rule: TariffRule, chances: Floats, table: pa.Table) -> pa.Table:
    people = arrays.runs(table["individual"])
    chance = people.spread(people.max(chances.take(rule.cells(table))))
    is_drawn = arrays.to_numpy(table[ID_DRAW]) < chance
    return table.append_column(CHANCE, pa.array(chance)).filter(pa.array(is_drawn))


def _sample(pricer: Pricer, tariff: Tariff, candidates: Frame) -> CandidateSample:
    """An even one, and more of the small cells."""
    assert pricer.tariff is not None
    rows = candidates.count()
    individuals = np.array([max(cell.individuals, 1) for cell in tariff.cells])
    of_each = np.clip(
        SIZES.offer_sample_rows / len(individuals) / 2, FEWEST_OF_A_CELL, MOST_OF_A_CELL
    )
    chances = np.minimum(np.maximum(of_each / individuals, SIZES.offer_sample_rows / rows), 1.0)
    chances[[not cell.individuals for cell in tariff.cells]] = chances.min()
    schema = pa.schema([*candidates.schema, (CHANCE, pa.float64())])
    drawn = candidates.map(partial(_drawn, pricer.tariff, chances), schema, by="individual")
    return CandidateSample(pricer, drawn.fetch(), rows)


def highest_rate(pricer: Pricer, candidates: Frame, most_price: float) -> float:
    """For a tariff of one cell: the rate beyond which more gain costs over `most_price` a unit."""
    program = TariffProgram(CandidateSample.even(pricer, candidates), 1, 0.5, most_price)
    start = program.start(pricer.grid.value(pricer.rules.left))
    solved = program.solve(start, np.full(len(pricer.bounds), np.inf), np.zeros(1), program.upper)
    return min(rounded_price(float(solved.amounts[0])), most_price)


class TariffSearch:
    """`risk` is the most that the budget may run, and `most_price` the highest marginal cost."""

    def __init__(self, assessor: Assessor, tariff: Tariff, risk: float, most_price: float) -> None:
        self.assessor = assessor
        self.pricer = assessor.pricer
        self.tariff = tariff
        self.risk = risk
        self.most_price = most_price
        self.bounds = self.pricer.bounds
        self.floors = self.pricer.floors

    def run(self, candidates: Frame) -> tuple[RoundPrices, Spend]:
        """The best amounts that were found to keep all bounds, or else `UnmetLimitsError`."""
        sample = _sample(self.pricer, self.tariff, candidates)
        program = TariffProgram(sample, len(self.tariff.cells), self.risk, self.most_price)
        amounts = program.start(self.bounds[0])
        errors, margin = np.zeros((2, len(self.bounds)))
        has_had_price = np.zeros(len(self.bounds), dtype=bool)
        best: tuple[RoundPrices, Spend] | None = None
        for attempt in range(MOST_PASSES):
            if attempt < 2:  # the sample's errors cover what it changes later
                self._allow_for_drift(program, amounts)
            aims = self._targets(program, amounts)
            targets = aims - errors - margin
            solved, rounded = published(program, amounts, targets)
            amounts = solved.amounts
            has_had_price |= solved.duals > 0
            prices = self._prices(rounded, solved.duals)
            (spend,) = self.assessor.assess(candidates, [prices])
            needs, holds = self.pricer.needs(spend, self.risk)
            over = needs - self.bounds
            if reserved := program.reserves(needs, aims).sum():
                over[0] += reserved
                holds[0] &= over[0] <= 0
            if holds.all() and (best is None or self._worth(spend) > self._worth(best[1])):
                best = prices, spend

            on_sample = program.estimate(rounded)
            found = needs - on_sample.needs
            sizes = np.maximum(np.abs(needs), np.abs(on_sample.gross))
            is_close = (np.abs(found - errors) <= CLOSE * sizes)[solved.duals > 0].all()
            if best and ((holds.all() and is_close) or attempt + 1 >= ENOUGH_PASSES):
                break
            errors = found
            margin = np.maximum(margin, MARGIN * sizes)
            if attempt:  # the first pass had no correction
                margin = np.where(holds, margin, 2 * margin + np.maximum(over, 0))
        if best and best[1].offers:
            return best
        # A ratio holds if nothing is paid, but that is no answer to one that stands in the way.
        _, is_met = self.pricer.needs(Spend(), self.risk)
        is_met &= program.is_at_risk | ~has_had_price
        is_met[self.floors] = True
        if is_met.all():
            return RoundPrices(0.0), Spend()
        fails = ~is_met & ~holds
        unmet = np.flatnonzero(fails if fails.any() else ~is_met)
        binding = np.flatnonzero(solved.duals)
        raise UnmetLimitsError(
            (unmet - 1).tolist(), np.abs(over[unmet]).tolist(), (binding - 1).tolist()
        )

    def _allow_for_drift(self, program: TariffProgram, amounts: Floats) -> None:
        drifts = self.assessor.drifts(RoundPrices(0.0, amounts=tuple(amounts)))
        for at, drift in enumerate([drifts.spend, *drifts.tallies]):
            program.drift[at] = drift.deviation

    def _targets(self, program: TariffProgram, amounts: Floats) -> Floats:
        """Floors give up the same share for the risk as the budget."""
        targets = self.bounds.copy()
        if self.floors:
            needs, gross = program.estimate(amounts)
            if needs[0]:
                targets[self.floors] *= FLOOR_SHARE * gross[0] / needs[0]
        return targets

    def _worth(self, spend: Spend) -> float:
        return spend.worth(self.most_price / float(self.pricer.grid.unit))

    def _prices(self, amounts: Floats, duals: Floats) -> RoundPrices:
        price = rounded_price(1 / (float(duals[0]) + 1 / self.most_price))
        multipliers = tuple(map(rounded_price, duals[1:].tolist()))
        return RoundPrices(price, multipliers=multipliers, amounts=tuple(amounts.tolist()))
