"""From the coefficients' covariance to the columns of `tables/model_columns.py`.

A row's *response* is the chance that a small offer moves her there, per unit of money. The error
of its logarithm is linear in the covariance's factors, with slopes found by finite differences.
A sample of the records turns those factors so that a few carry what totals are sensitive to: first
the response to a small posted rate, then the alternatives' own, then the rest.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.choice.given import GivenCoefficients
from persincent_spark.choice.model import MoneySection
from persincent_spark.choice.money import mean_scale
from persincent_spark.choice.records import Records
from persincent_spark.choice.terms import RecordStats
from persincent_spark.choice.utilities import RecordReader, RecordUtilities
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Output
from persincent_spark.errors import quietly
from persincent_spark.kernels.draws import uniform
from persincent_spark.kernels.grid import to_digits
from persincent_spark.kernels.segments import Floats
from persincent_spark.kernels.spectra import signed_eigh
from persincent_spark.tables.ids import id_hashes
from persincent_spark.tables.model_columns import ERROR, LOADINGS, OTHER_ERROR

STEP = 1e-3  # of a finite difference, in standard deviations
DECIMALS = 4  # of a loading
SAMPLE_ROWS, SAMPLE_CELLS, LEAST_SAMPLED = 40_000, 20_000_000, 50  # the last are individuals
SAMPLE_STREAM = 630
OF_ALTERNATIVES = 100.0  # how much more an alternative's mean error counts than its rows' own
OTHER_FACTORS = 6  # that measure what the loadings leave out; of more, random mixtures do


@dataclass(frozen=True)
class _Factor:
    """A small step along one factor."""

    coefficients: Mapping[str, float]  # after it
    mean_scale: float  # likewise


@dataclass(frozen=True)
class FitError:
    """The relative standard error of people's response, and each row's part in it."""

    error: float
    mean_scale: float
    has_own_scales: bool
    loaded: Sequence[_Factor] = ()
    others: Sequence[_Factor] = ()

    @property
    def names(self) -> list[str]:
        """Of the columns that it gives."""
        names = [ERROR, *LOADINGS[: len(self.loaded)]]
        return [*names, OTHER_ERROR] if self.others else names

    def columns(self, utilities: RecordUtilities) -> dict[str, Floats]:
        """For the rows of a batch."""
        values = self.slopes(utilities, [*self.loaded, *self.others])
        if self.loaded:
            values[0] -= self.error
        if self.others:
            others = values[len(self.loaded) :]
            values = [*values[: len(self.loaded)], np.sqrt(sum(each * each for each in others))]
        rounded = [each.round(DECIMALS) + 0.0 for each in values]  # no -0.0
        error = np.full(utilities.batch.people.rows, self.error)
        return dict(zip(self.names, [error, *rounded], strict=True))

    def log_response(self, utilities: RecordUtilities, mean: float) -> Floats:
        """By row, where `mean` is the scale of those who have none of their own."""
        per_scale = utilities.model.log_response(utilities.default)
        if not self.has_own_scales:
            return per_scale - math.log(mean)
        own, _ = utilities.own_scales()
        log_scale: Floats = utilities.batch.people.spread(np.log(np.where(own > 0, own, mean)))
        return per_scale - log_scale

    def slopes(self, utilities: RecordUtilities, factors: Sequence[_Factor]) -> list[Floats]:
        """For each factor, what one standard deviation adds to each row's `log_response`."""
        before = self.log_response(utilities, self.mean_scale)
        found = []
        for each in factors:
            stepped = replace(utilities, coefficients=each.coefficients)
            found.append((self.log_response(stepped, each.mean_scale) - before) / STEP)
        return found


@dataclass(frozen=True)
class _Stepper:
    money: MoneySection
    stats: RecordStats
    coefficients: Mapping[str, float]

    def along(self, change: Mapping[str, float]) -> _Factor:
        after = {name: at + STEP * change.get(name, 0.0) for name, at in self.coefficients.items()}
        with quietly():
            scale = mean_scale(self.money, self.stats, after)
        assert scale is not None
        return _Factor(after, scale)

    def mixed(self, changes: Sequence[Mapping[str, float]], parts: Floats) -> list[_Factor]:
        """A factor for each row of `parts`, which has a part of each of the `changes`."""
        names = list(changes[0])
        mixtures = parts @ np.array([list(each.values()) for each in changes])
        return [self.along(dict(zip(names, each.tolist(), strict=True))) for each in mixtures]


def fit_error(
    records: Records,
    reader: RecordReader,
    given: GivenCoefficients,
    stats: RecordStats,
    *,
    has_own_scales: bool,
) -> FitError | None:
    """None if nothing is known of it. Standard errors alone give only the error of the scale."""
    stepper = _Stepper(records.compiled.model.money, stats, given.values)
    exact = FitError(0.0, stepper.along({}).mean_scale, has_own_scales)
    if given.factors:
        found = _from_covariance(exact, _sample(records, reader, stats, given), given, stepper)
    else:
        found = _from_standard_errors(exact, given, stats, stepper)
    return found if found.error else None


def _from_standard_errors(
    exact: FitError, given: GivenCoefficients, stats: RecordStats, stepper: _Stepper
) -> FitError:
    """The correlations are unknown, so the errors of several cost coefficients add up in full."""
    names = {name for totals in stats.slopes.values() for _, name in totals.derivatives}
    steps = [stepper.along({name: given.errors.get(name, 0.0)}) for name in sorted(names)]
    error = sum(abs(each.mean_scale / exact.mean_scale - 1) for each in steps) / STEP
    return replace(exact, error=to_digits(error, 4))


def _sampled(share: float, id_kind: str | None, records: pa.Table) -> Output[int]:
    ids = arrays.whole(records["individual"])
    is_drawn = uniform(id_hashes(ids, id_kind), 0, SAMPLE_STREAM) < share
    return {"sample": records.filter(is_drawn)}, 0


def _sample(
    records: Records, reader: RecordReader, stats: RecordStats, given: GivenCoefficients
) -> RecordUtilities:
    rows = min(SAMPLE_ROWS, SAMPLE_CELLS / len(given.factors or ()))
    share = max(rows / stats.findings.rows, LEAST_SAMPLED / stats.findings.individuals)
    kernel = partial(_sampled, share, reader.id_kind)
    frames, _ = records.scan(kernel, lambda schema: {"sample": schema}, numbered=True)
    utilities, _ = reader(frames["sample"].fetch().sort_by("individual").combine_chunks())
    assert utilities is not None
    return utilities


def _posted_weights(exact: FitError, sample: RecordUtilities) -> Floats:
    """Each row's share of the spend, and of the gain, at a small rate for everybody."""
    social = sample.social()
    gain = np.maximum(social - social.take(sample.default), 0.0)
    log_response = exact.log_response(sample, exact.mean_scale)
    weight = sample.batch.values("weight") * np.exp(log_response - log_response.max())
    if gain.any() and (by_gain := weight * (gain / gain.max()) ** 2).any():
        weight = by_gain
    shares: Floats = weight / weight.sum()
    return shares


def _from_covariance(
    exact: FitError, sample: RecordUtilities, given: GivenCoefficients, stepper: _Stepper
) -> FitError:
    assert given.factors
    slopes = np.stack(exact.slopes(sample, list(map(stepper.along, given.factors))), axis=1)
    weight = _posted_weights(exact, sample)
    common = weight @ slopes
    error = float(np.linalg.norm(common))
    if not error:
        return exact
    first = common / error
    own = slopes - np.outer(slopes @ first, first)

    by_alternative = np.zeros((len(sample.batch.names), len(first)))
    np.add.at(by_alternative, sample.batch.name, own * weight[:, None])
    by_alternative /= np.maximum(np.bincount(sample.batch.name, weight), 1e-300)[:, None]
    spread = own.T @ (own * weight[:, None]) + OF_ALTERNATIVES * by_alternative.T @ by_alternative
    # Less than nothing along the first, so that it comes last and the others are at right angles.
    _, vectors = signed_eigh(spread - np.outer(first, first))
    turned = np.vstack([first, vectors.T[:0:-1]])

    others = turned[len(LOADINGS) :]
    if len(others) > OTHER_FACTORS:
        keys = np.arange(OTHER_FACTORS * len(others), dtype=np.uint64)
        signs = np.sign(uniform(keys, 0, SAMPLE_STREAM) - 0.5).reshape(OTHER_FACTORS, -1)
        others = signs @ others / np.sqrt(OTHER_FACTORS)
    return replace(
        exact,
        error=to_digits(error, 4),
        loaded=stepper.mixed(given.factors, turned[: len(LOADINGS)]),
        others=stepper.mixed(given.factors, others),
    )
