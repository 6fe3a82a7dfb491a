"""What to expect of a round at given prices: its exact totals, and their drift with the model."""

from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from persincent_spark.engines.base import Frame
from persincent_spark.kernels.spend import Drift, Spend
from persincent_spark.offers.columns import weights
from persincent_spark.offers.error import ModelError, OfferedBlock, Sensitivity, with_drifts
from persincent_spark.offers.priced_blocks import BlockOffers, is_counted
from persincent_spark.offers.pricer import PricedBatch, Pricer, RoundPrices


class Drifts(NamedTuple):
    """Each as a share of its total."""

    spend: Drift
    gain: Drift
    tallies: list[Drift]


class Assessor:
    """With an `error`, it needs an even `sample` of the candidates, with all their columns."""

    def __init__(self, pricer: Pricer, error: ModelError | None, sample: pa.Table | None) -> None:
        self.pricer = pricer
        self._error = error
        self._sample = None if sample is None else PricedBatch(pricer, sample)

    def assess(self, candidates: Frame, tried: Sequence[RoundPrices]) -> list[Spend]:
        """One pass: what each of several prices would cost, gain and use."""
        spends = self.pricer.assess(candidates, tried)
        if self._error is None:
            return spends
        pairs = zip(spends, tried, strict=True)
        return [with_drifts(spend, *self.drifts(prices)) for spend, prices in pairs]

    def drifts(self, prices: RoundPrices) -> Drifts:
        """Where the model is exact they are 0, and no tally is listed."""
        batch = self._sample
        if self._error is None or batch is None:
            return Drifts(Drift(), Drift(), [])
        offers = batch.offers(batch.quotes(prices), prices, with_later=False)
        found = sensitivity_of(self._error, batch, offers)
        cost, chance, *_ = batch.by_row(offers)
        tallies = []
        for rows, amounts, needs_payment in batch.entries:
            use = cost[rows]
            if amounts is not None:
                use = amounts * is_counted(use, chance[rows], needs_payment)
            tallies.append(found.of_tally(rows, use))
        return Drifts(found.of_spend(cost), found.of_gain(batch.lasting_gain), tallies)


def sensitivity_of(
    error: ModelError, batch: PricedBatch, offers: Sequence[BlockOffers]
) -> Sensitivity:
    """Of a batch's offers."""
    return Sensitivity.of(error, batch.table, weights(batch.table), map(_offered, offers))


def _offered(offers: BlockOffers) -> OfferedBlock:
    block = offers.block
    refused = block.prospects.refused
    has_refused = block.all_moves is None and refused.any()
    return OfferedBlock(
        rows=block.rows,
        responders=block.all_moves or block.surveyed,
        refused=refused / block.rules.scale if has_refused else None,
        added=offers.added,
        chance=offers.chance,
        unmoved=offers.outcome().unmoved,
    )
