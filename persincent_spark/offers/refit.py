"""Estimating the scale again from the answers, by maximum likelihood in one factor on it.

A round's log-likelihood is kept at a fixed list of factors, so later rounds add theirs to it and
need no earlier offers. It is worked out on the driver, from those who accepted and a sample of the
others that favours whoever was likely to.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.kernels.acceptance import accepts_from_menu, after_refusal, log_shares, total
from persincent_spark.kernels.draws import uniform
from persincent_spark.offers.candidates import PAIR, PLACE, REFUSED, blocks
from persincent_spark.offers.history import Answers, History
from persincent_spark.offers.setup import Setup
from persincent_spark.tables.ids import id_hashes

LOG_FACTORS = np.log(2) * np.arange(-12, 13) / 4  # from an eighth to eight times
PRIOR = 0.7  # the standard deviation of the log factor before any answer
SAMPLE, STREAM = 15_000, 620  # individuals who accepted, and about as many who did not
TAKEN, SENT, STANDS_FOR = "_taken", "_sent", "_stands for"


def _sampled(share: float, rate: float, ids: str | None, offers: pa.Table) -> pa.Table:
    people = arrays.runs(offers["individual"])
    chance = people.max(arrays.to_numpy(offers["acceptance_probability"]))
    chance = np.minimum(rate * chance * arrays.to_numpy(offers[SENT])[people.starts], 1.0)
    chance[people.any(arrays.to_numpy(offers[TAKEN]) > 0)] = share
    chance = people.spread(chance)
    drawn = uniform(id_hashes(offers["individual"], ids), 0, STREAM) < chance
    return offers.filter(pa.array(drawn)).append_column(STANDS_FOR, pa.array(1 / chance[drawn]))


def _answered(setup: Setup, answers: Answers, earlier: History | None, expected: float) -> pa.Table:
    """All the rows of some who replied, with what each was offered, had refused, and took."""
    person, offers, valid = ["individual"], answers.offers, setup.population.valid
    assert valid is not None
    if answers.silent is not None:
        offers = offers.join(answers.silent, person, "anti")
    counts = setup.campaign.independent_answers and "weight" in offers.schema.names
    people, pair = col("weight") if counts else lit(1.0), {role: role for role in PAIR}
    own = pair | {name: name for name in ("incentive", "acceptance_probability")}
    offers = offers.select({**own, SENT: people})
    offers = offers.join(answers.taken.select({**pair, TAKEN: people}), PAIR, "left")
    offers = offers.with_columns({TAKEN: col(TAKEN).or_else(0.0)})
    share = min(SAMPLE / max(answers.taken.count(), 1), 1.0)
    schema = pa.schema([*offers.schema, (STANDS_FOR, pa.float64())])
    kernel = partial(_sampled, share, SAMPLE / max(expected, 1e-9), setup.campaign.ids)
    drawn = offers.map(kernel, schema, by="individual").materialize()
    who = drawn.total(person, {name: ("max", name) for name in (SENT, STANDS_FOR)})
    names = [*PAIR, "systematic_utility", *filter(None, [setup.campaign.scale.column])]
    rows: Frame = valid.select(names).join(who, person, "inner")
    rows = rows.join(drawn.select([*PAIR, "incentive", TAKEN]), PAIR, "left")
    if earlier is not None:
        rows = rows.join(earlier.refused.select({**pair, REFUSED: "incentive"}), PAIR, "left")
    return rows.fetch().sort_by([(role, "ascending") for role in PAIR]).combine_chunks()


def log_likelihood(
    setup: Setup, answers: Answers, earlier: History | None, expected: float
) -> list[float]:
    """Of a round's answers, at each of `LOG_FACTORS`. `expected` is its expected acceptances."""
    rows, found = _answered(setup, answers, earlier, expected), np.zeros(len(LOG_FACTORS))
    if not len(rows):
        return [*map(float, found)]
    people, scale = arrays.runs(rows["individual"]), setup.campaign.scale.by_row(rows)
    offer, refused, taken, sent, stands_for, systematic = (
        arrays.to_numpy(rows[name].fill_null(0.0)) if name in rows.column_names else 0 * scale
        for name in ("incentive", REFUSED, TAKEN, SENT, STANDS_FOR, "systematic_utility")
    )
    places = np.arange(people.rows) - people.spread(people.starts)
    each = list(blocks(rows.append_column(PLACE, pa.array(places))))
    for at, factor in enumerate(np.exp(LOG_FACTORS)):
        own = scale * factor
        shares, added = log_shares(people, systematic / own), np.maximum(offer - refused, 0) / own
        for block in each:
            chance = accepts_from_menu(
                after_refusal(shares[block], (refused / own)[block]), added[block]
            )
            stayed = np.maximum(sent[block[0]] - total(taken[block]), 0.0)
            terms = total(taken[block] * np.log(np.maximum(chance, 1e-12)))
            terms += stayed * np.log(np.maximum(1 - total(chance), 1e-12))
            found[at] += np.sum(terms * stands_for[block[0]])
    return [round(float(value), 6) for value in found]


def best_factor(likelihood: Sequence[float]) -> float:
    """The likeliest factor. A weak prior keeps it near 1 while the answers are few."""
    posterior = np.array(likelihood) - (LOG_FACTORS / PRIOR) ** 2 / 2
    at, shift = int(posterior.argmax()), 0.0
    if 0 < at < len(posterior) - 1:  # the top of a parabola through the three best
        below, top, above = posterior[at - 1 : at + 2]
        shift = (above - below) / (2 * (2 * top - above - below))
    return float(f"{np.exp(LOG_FACTORS[at] + shift * (LOG_FACTORS[1] - LOG_FACTORS[0])):.4g}")
