"""What the answers teach: one factor on the scale, and the error that is left of it.

A round's log-likelihood is kept at a fixed list of factors, so later rounds add theirs to it and
need no earlier offers. It is worked out on the driver, from those who accepted and a sample of the
others that favours whoever was likely to.

Where the model's error is known, it is the prior, and the factor changes only the response to
money, since a fit gets today's shares right. Where it is not, the scale itself is in doubt, so the
factor changes the shares too.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.expressions import col, lit
from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.draws import uniform
from persincent_spark.kernels.grid import to_digits
from persincent_spark.kernels.models.base import Choosers
from persincent_spark.kernels.segments import Floats
from persincent_spark.offers.columns import PAIR, PERSON, PLACE, REFUSED, blocks, by_pair
from persincent_spark.offers.figures import LOG_FACTORS
from persincent_spark.offers.history import Answers, History
from persincent_spark.offers.model import NEST_COLUMNS, OTHER_GAIN, choosers_of, model_of
from persincent_spark.offers.setup import CampaignSetup, CampaignState
from persincent_spark.tables.ids import id_hashes

WEAK_PRIOR = 0.7  # the standard deviation of the log factor, if nothing is known
DOUBT = 0.01  # the prior chance that the world has moved beyond the fit's error
LEAST_CHANCE = 1e-12  # of an answer, so that one surprise does not rule out a scale
REFIT_SAMPLE = 15_000  # individuals who accepted, and about as many who did not
REFIT_STREAM = 620
TAKEN, SENT = "_taken", "_sent"  # how many people took an offer, and got hers
STANDS_FOR = "_stands for"  # one over her chance of being in the sample
_STEP = float(LOG_FACTORS[1] - LOG_FACTORS[0])


def refitted(
    state: CampaignState,
    setup: CampaignSetup,
    answers: Answers,
    earlier: History | None,
    expected_acceptances: float,
) -> CampaignState:
    """If the campaign learns, the state with what all answers so far suggest."""
    if not setup.learns:
        return state
    rows = _sampled_rows(setup, answers, earlier, expected_acceptances)
    likelihood = np.round(_log_likelihood(setup, rows), 6) + np.array(state.likelihood or 0.0)
    state = replace(state, likelihood=likelihood.tolist())
    if not setup.model_error:
        return replace(state, scale_factor=_likeliest_factor(state.likelihood or ()))
    response, error = _posterior(likelihood, setup.model_error)
    return replace(state, scale_factor=to_digits(1 / response, 6), error_left=to_digits(error, 4))


def _sampled(takers_chance: float, rate: float, ids: str | None, offers: pa.Table) -> pa.Table:
    """The offers of those who are drawn. `rate` turns expected acceptances into a chance."""
    people = arrays.runs(offers["individual"])
    likeliest = people.max(arrays.to_numpy(offers["acceptance_probability"]))
    chance = np.minimum(rate * likeliest * arrays.to_numpy(offers[SENT])[people.starts], 1.0)
    chance[people.any(arrays.to_numpy(offers[TAKEN]) > 0)] = takers_chance
    chance = people.spread(chance)
    is_drawn = uniform(id_hashes(offers["individual"], ids), 0, REFIT_STREAM) < chance
    drawn = offers.filter(pa.array(is_drawn))
    return drawn.append_column(STANDS_FOR, pa.array(1 / chance[is_drawn]))


def _sampled_rows(
    setup: CampaignSetup, answers: Answers, earlier: History | None, expected_acceptances: float
) -> pa.Table:
    """All the rows of some who replied, with what each was offered, had refused, and took."""
    campaign = setup.campaign
    offers = answers.offers
    if answers.silent is not None:
        offers = offers.join(answers.silent, PERSON, "anti")
    counts_people = campaign.independent_answers and "weight" in offers.schema.names
    people = col("weight") if counts_people else lit(1.0)
    offers = offers.with_columns({SENT: people})
    offers = offers.select([*PAIR, "incentive", "acceptance_probability", SENT])
    taken = answers.taken.with_columns({TAKEN: people}).select([*PAIR, TAKEN])
    offers = offers.join(taken, PAIR, "left").with_columns({TAKEN: col(TAKEN).or_else(0.0)})

    takers_chance = min(REFIT_SAMPLE / max(answers.taken.count(), 1), 1.0)
    rate = REFIT_SAMPLE / max(expected_acceptances, 1e-9)
    kernel = partial(_sampled, takers_chance, rate, campaign.terms.ids)
    schema = pa.schema([*offers.schema, (STANDS_FOR, pa.float64())])
    drawn = offers.map(kernel, schema, by="individual").materialize()

    names = [*PAIR, "systematic_utility", "chosen"]
    if campaign.scale.column:
        names.append(campaign.scale.column)
    assert setup.population.valid is not None
    names += [name for name in NEST_COLUMNS if name in setup.population.valid.schema.names]
    by_person = drawn.total(PERSON, {name: ("max", name) for name in (SENT, STANDS_FOR)})
    rows = setup.population.valid.select(names).join(by_person, PERSON, "inner")
    rows = rows.join(drawn.select([*PAIR, "incentive", TAKEN]), PAIR, "left")
    if earlier is None:
        rows = rows.with_columns({REFUSED: lit(0.0)})
    else:
        rows = rows.join(by_pair(earlier.refused, **{REFUSED: "incentive"}), PAIR, "left")
    return rows.fetch().sort_by([(role, "ascending") for role in PAIR]).combine_chunks()


class _Evidence:
    """All the rows of some individuals who replied."""

    def __init__(self, setup: CampaignSetup, rows: pa.Table) -> None:
        self._rows = rows
        self._turnover = setup.campaign.turnover or 0.0
        self._holds_shares = bool(setup.model_error)
        self._people = people = arrays.runs(rows["individual"])
        places = np.arange(people.rows) - people.spread(people.starts)
        self._blocks = list(blocks(rows.append_column(PLACE, pa.array(places))))
        self._scale = setup.campaign.scale.by_row(rows)
        self._refused, self._taken, self._sent = map(self._values, (REFUSED, TAKEN, SENT))
        self._added = np.maximum(self._values("incentive") - self._refused, 0.0)
        self._stated = self._choosers(1.0)
        firsts = np.concatenate([block[0] for block in self._blocks])
        self.stands_for = self._values(STANDS_FOR)[firsts]

    def _values(self, name: str) -> Floats:
        return arrays.to_numpy(self._rows[name].fill_null(0.0))

    def _choosers(self, factor: float) -> list[Choosers]:
        systematic = self._values("systematic_utility") / (self._scale * factor)
        default = self._people.spread(np.flatnonzero(arrays.to_numpy(self._rows["chosen"])))
        columns = dict(model_of(self._rows, self._people, systematic).columns(default))
        columns["gain"] = columns[OTHER_GAIN] = np.zeros(len(default))  # no chance depends on them
        return [choosers_of(columns, block, self._turnover) for block in self._blocks]

    def log_chances(self, factor: float) -> Floats:
        """Of each one's answers, if the true scale is `factor` times the stated one."""
        found = []
        by_block = self._stated if self._holds_shares else self._choosers(factor)
        for rows, choosers in zip(self._blocks, by_block, strict=True):
            scale = self._scale[rows] * factor
            known = choosers.after_refusal(self._refused[rows] / scale)
            chance = known.accepts(self._added[rows] / scale)
            taken = self._taken[rows]
            stayed = np.maximum(self._sent[rows[0]] - total(taken), 0.0)
            by_person = total(taken * np.log(np.maximum(chance, LEAST_CHANCE)))
            found.append(by_person + stayed * np.log(np.maximum(1 - total(chance), LEAST_CHANCE)))
        return np.concatenate(found)


def _log_likelihood(setup: CampaignSetup, rows: pa.Table) -> Floats:
    """At each of `LOG_FACTORS`."""
    if not len(rows):
        return np.zeros(len(LOG_FACTORS))
    evidence = _Evidence(setup, rows)
    by_person = np.array([evidence.log_chances(factor) for factor in np.exp(LOG_FACTORS)])
    weight = evidence.stands_for
    likelihood: Floats = (by_person * weight).sum(axis=1)
    if not setup.model_error:
        return likelihood
    # A sample tells less than all the answers would, so its curve is flattened by as much.
    best = int(np.clip(likelihood.argmax(), 1, len(likelihood) - 2))
    information = (2 * likelihood[best] - likelihood[best - 1] - likelihood[best + 1]) / _STEP**2
    scores = (by_person[best + 1] - by_person[best - 1]) / (2 * _STEP)
    sampling = float(np.sum(weight * (weight - 1) * scores**2))
    if information <= 0:
        return likelihood
    return likelihood * float(information / (information + sampling))


def _posterior(likelihood: Floats, error: float) -> tuple[float, float]:
    """The mean response, as a multiple of the model's, and its relative standard deviation."""
    from scipy.interpolate import CubicSpline

    curve = CubicSpline(LOG_FACTORS, likelihood)
    whole = np.linspace(LOG_FACTORS[0], LOG_FACTORS[-1], 2001)
    near = np.linspace(-1, 1, 401)  # the prior and the likelihood may each be narrow
    grid = np.concatenate([whole, 6 * error * near, whole[curve(whole).argmax()] + 0.01 * near])
    grid = np.unique(np.clip(grid, whole[0], whole[-1]))
    response = np.exp(-grid)
    of_fit = np.log((1 - DOUBT) * response / error) - ((response - 1) / error) ** 2 / 2
    of_doubt = np.log(DOUBT / WEAK_PRIOR) - (grid / WEAK_PRIOR) ** 2 / 2
    log_density = curve(grid) + np.logaddexp(of_fit, of_doubt)
    mass = np.exp(log_density - log_density.max()) * np.gradient(grid)
    mean = float(np.average(response, weights=mass))
    return mean, float(np.sqrt(np.average((response / mean - 1) ** 2, weights=mass)))


def _likeliest_factor(likelihood: Sequence[float]) -> float:
    """A weak prior keeps it near 1 while the answers are few."""
    posterior = np.array(likelihood) - (LOG_FACTORS / WEAK_PRIOR) ** 2 / 2
    best = int(posterior.argmax())
    log_factor = LOG_FACTORS[best]
    if 0 < best < len(posterior) - 1:  # the top of a parabola through the three best
        below, top, above = posterior[best - 1 : best + 2]
        shift = (above - below) / (2 * (2 * top - above - below))
        log_factor += shift * _STEP
    return to_digits(np.exp(log_factor), 4)
