"""Fitting a multinomial logit by maximum likelihood, with Newton's method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from operator import add
from typing import Any

import numpy as np

from persincent_spark.choice.design import DESIGN_SCHEMA, DesignLayout, PassSums, design_rows
from persincent_spark.choice.fit import Fit, definitions
from persincent_spark.choice.model import ChoiceModel, MoneySection
from persincent_spark.choice.money import (
    DIGITS,
    mean_scale,
    mean_value_of_time,
    own_values,
)
from persincent_spark.choice.options import EstimateArguments, ModelLike, NewtonOptions
from persincent_spark.choice.records import ModelRequest, Records
from persincent_spark.choice.terms import RecordStats, accept_records
from persincent_spark.display import listed
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.grid import to_digits
from persincent_spark.kernels.segments import Bools, Floats
from persincent_spark.options import Destination, pick, takes
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.storage.publish import publish_file

# The search ends when the next step, measured in standard errors and squared, is below this.
TOLERANCE = 1e-10
# Near a maximum that size is the square of the last one. On the way to a maximum at infinity it is
# a steady fraction of it. So the last size must have fallen by this factor.
FINAL_FALL = 100
ROUNDING = 1e-12  # the share by which a step may seem to lower the log-likelihood
# Least eigenvalues of the information, once its diagonal is 1: at the start, and on the way.
COLLINEAR = 1e-11
SINGULAR = 1e-15
# A message names a coefficient whose part in the trouble is at least this share of the largest.
PART_IN_COLLINEARITY = 1e-4
PART_IN_SEPARATION = 0.02
_ADVICE = "Drop or merge the term, or filter out the individuals whom it concerns"


@takes(EstimateArguments)
def estimate(model: ModelLike, **keywords: Any) -> Fit:
    """Fit a multinomial logit by maximum likelihood.

    `model` is a model file, or a dict of the same shape. `data` is a path or a table.

    >>> from persincent_spark import generate
    >>> model = {
    ...     "data": {"individual": "individual", "alternative": "alternative", "chosen": "chosen"},
    ...     "utility": {"reference": "car", "generic": {"time": "time"}},
    ... }
    >>> estimate(model, data=generate(2000)).coefficients["time"] < 0
    True
    """
    newton = pick(NewtonOptions, keywords)
    request = ModelRequest.of(model, keywords)
    with request.open_engine("estimate") as engine, engine.closed_on_error():
        return _estimate(engine, request, newton)


def estimate_to(destination: Destination, model: str, **keywords: Any) -> Fit:
    """`estimate`, straight into a file."""
    newton = pick(NewtonOptions, keywords)
    request = ModelRequest.of(model, keywords)
    with request.open_engine("estimate") as engine:
        store, out = engine.locate(destination.out)
        inputs = request.input_paths(engine)
        with publish_file(store, out, overwrite=destination.overwrite, inputs=inputs) as file:
            fit = _estimate(engine, request, newton)
            file.write(fit.to_bytes())
    return fit


def _estimate(engine: Engine, request: ModelRequest, newton: NewtonOptions) -> Fit:
    model = request.model
    with stage("reading the records"):
        records = Records.open(engine, request, outputs=False)
        design, stats = _read_design(records)
        accept_records(stats.findings, drop_invalid=request.drop_invalid)
    _check_names(model, stats)

    layout = DesignLayout.of(model, stats)
    mean_weight = stats.people / stats.findings.individuals
    best = _NewtonSearch(design, layout, mean_weight, newton.max_passes).run()
    if not best.converged:
        warn(f"the fit has not converged in {best.passes} passes; raise {spell('max_passes')}")

    def by_name(values: Floats) -> dict[str, float]:
        pairs = zip(layout.names, values, strict=True)
        return {name: to_digits(value, DIGITS) for name, value in pairs}

    coefficients = by_name(best.coefficients)
    likelihood = best.sums.likelihood
    sandwich = best.inverse_information @ likelihood.scores @ best.inverse_information

    scale, value_of_time = _in_money(model.money, stats, coefficients)
    own = None if scale is None else own_values(records, coefficients, stats.people)
    value_of_time_range = None
    if own is not None and value_of_time is not None:
        value_of_time = own.median_value_of_time
        value_of_time_range = own.value_of_time_range

    predicted = dict(zip(layout.alternatives, best.sums.predicted.tolist(), strict=True))
    shown = [name for name in model.alternatives or sorted(predicted) if name in predicted]
    return Fit(
        coefficients=coefficients,
        standard_errors=by_name(np.sqrt(np.diag(best.inverse_information) * mean_weight)),
        robust_standard_errors=by_name(np.sqrt(np.abs(np.diag(sandwich)))),
        log_likelihood=to_digits(likelihood.value, DIGITS + 2),
        null_log_likelihood=to_digits(best.null_log_likelihood, DIGITS + 2),
        rho_squared=round(1 - likelihood.value / best.null_log_likelihood, DIGITS),
        converged=best.converged,
        passes=best.passes,
        individuals=stats.findings.individuals,
        people=stats.people,
        rejected=stats.findings.rejected,
        observed_shares={name: round(stats.chosen[name] / stats.people, DIGITS) for name in shown},
        predicted_shares={name: round(predicted[name] / stats.people, DIGITS) for name in shown},
        scale=scale,
        value_of_time=value_of_time,
        scale_range=own.scale_range if own else None,
        value_of_time_range=value_of_time_range,
        money_unit=model.money.unit,
        definitions=definitions(model),
        model=model.location,
        data=records.sources[0].location,
        engine=engine.name,
    )


def _read_design(records: Records) -> tuple[Frame, RecordStats]:
    kernel = partial(design_rows, records.compiled)
    schemas = {"design": DESIGN_SCHEMA}
    frames, stats = records.scan(kernel, lambda _: schemas, numbered=False)
    if stats.findings.faults and not records.compiled.has_ids:
        # Numbering is slower, and is needed only to say who is at fault.
        frames, stats = records.scan(kernel, lambda _: schemas, numbered=True)
    return frames["design"], stats


def _check_names(model: ChoiceModel, stats: RecordStats) -> None:
    """What the model names must occur, or a misspelling would change the model unnoticed."""
    found = ", ".join(sorted(stats.chosen)[:20])
    if model.reference is not None and model.reference not in stats.chosen:
        raise InputError(f"the reference {model.reference} is not among the available {found}")
    for term in model.terms:
        absent = [name for name in term.alternatives or () if name not in stats.chosen]
        if absent and not model.alternatives:  # else they were checked against the model's list
            raise InputError(f"the term {term.name} names {absent[0]}, which is not among {found}")
        own = [each for each in stats.coefficients if each.term == term.name]
        if term.base is not None and term.name not in stats.terms_with_base:
            categories = sorted({each.category or "" for each in own})
            raise InputError(
                f"the base {term.base} of the term {term.name} is not among its categories: "
                + ", ".join(categories[:20])
            )
        if not own:
            raise InputError(f"the term {term.name} enters no available alternative")


def _in_money(
    money: MoneySection, stats: RecordStats, coefficients: Mapping[str, float]
) -> tuple[float | None, float | None]:
    """The scale and the value of time. A wrong sign spoils them, but not the fit."""
    scale = value_of_time = None
    try:
        scale = mean_scale(money, stats, coefficients)
        value_of_time = mean_value_of_time(money, stats, coefficients, scale)
    except InputError as error:
        warn(str(error))
    return scale, value_of_time


@dataclass(frozen=True)
class _Maximum:
    """Where Newton's method ended."""

    coefficients: Floats
    sums: PassSums  # at the last point of the search, which is as good as `coefficients`
    inverse_information: Floats
    null_log_likelihood: float
    passes: int
    converged: bool


@dataclass
class _NewtonSearch:
    """Newton's method from zero. It relies on a concave log-likelihood, as the plain logit's is."""

    design: Frame
    layout: DesignLayout
    mean_weight: float
    max_passes: int
    passes: int = 0

    def run(self) -> _Maximum:
        names = self.layout.names
        point = step = np.zeros(len(names))
        at_zero = sums = self._evaluate(point)
        _check_identified(names, at_zero)
        last_size = np.inf
        while True:
            inverse = _inverse(sums.likelihood.information)
            if inverse is None:
                raise _separation(names, at_zero, step)
            step = inverse @ sums.likelihood.gradient
            size = float(step @ sums.likelihood.gradient) / self.mean_weight
            converged = size < TOLERANCE
            if converged:
                if size > last_size / FINAL_FALL:
                    raise _separation(names, at_zero, step)
                point = point + step
                break
            taken = self._halve_until_better(point, step, sums.likelihood.value)
            if taken is None:
                break
            step, sums = taken
            point = point + step
            last_size = size
        return _Maximum(
            coefficients=point,
            sums=sums,
            inverse_information=inverse,
            null_log_likelihood=at_zero.likelihood.value,
            passes=self.passes,
            converged=converged,
        )

    def _halve_until_better(
        self, point: Floats, step: Floats, log_likelihood: float
    ) -> tuple[Floats, PassSums] | None:
        """A step that does not lower the likelihood, and the sums there; None if passes run out."""
        floor = log_likelihood * (1 + ROUNDING) - ROUNDING * self.mean_weight
        while self.passes < self.max_passes:
            sums = self._evaluate(point + step)
            if sums.likelihood.value >= floor:
                return step, sums
            step = step / 2
        return None

    def _evaluate(self, coefficients: Floats) -> PassSums:
        """One pass over the design. The first also finds the variables' ranges."""
        self.passes += 1
        kernel = partial(self.layout.sums, coefficients, self.passes == 1)
        with stage(f"maximising the likelihood: pass {self.passes}"):
            sums: PassSums | None = self.design.fold(kernel, add)
        assert sums is not None
        return sums


def _inverse(information: Floats) -> Floats | None:
    """None if it is singular."""
    diagonal = np.diag(information)
    if not (np.isfinite(information).all() and (diagonal > 0).all()):
        return None
    scales = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    values, vectors = np.linalg.eigh(information / scales)
    if values[0] < SINGULAR:
        return None
    inverse: Floats = (vectors / values) @ vectors.T / scales
    return inverse


def _named(names: Sequence[str], which: Bools) -> str:
    return listed(list(compress(names, which)), 12)


def _check_identified(names: Sequence[str], at_zero: PassSums) -> None:
    """Each coefficient's variable must vary, on its own, and not always one way."""
    never_lower, never_higher = at_zero.lowest == 0, at_zero.highest == 0
    is_flat = never_lower & never_higher
    if is_flat.any():
        raise InputError(
            f"cannot estimate {_named(names, is_flat)}: the value never differs between "
            "an individual's alternatives. An attribute of the individual belongs in "
            "[utility.individual]; a value that is always 0 for an alternative needs the term's "
            "`alternatives`, to leave that one out"
        )
    information = at_zero.likelihood.information
    spread = np.sqrt(np.diag(information))
    values, vectors = np.linalg.eigh(information / np.outer(spread, spread))
    if values[0] < COLLINEAR:
        part = np.linalg.norm(vectors[:, values < COLLINEAR], axis=1)
        involved = part >= PART_IN_COLLINEARITY * part.max()
        raise InputError(
            f"collinear terms: {_named(names, involved)}. One is a combination of the others, so "
            "their coefficients cannot be told apart: drop one, or give categories a base"
        )
    is_one_way = never_lower | never_higher
    if is_one_way.any():
        raise InputError(
            f"perfect separation by {_named(names, is_one_way)}: wherever it differs "
            "between alternatives it predicts the choice exactly, as when nobody in a category "
            f"chooses some alternative, so its coefficient is infinite. {_ADVICE}"
        )


def _separation(names: Sequence[str], at_zero: PassSums, step: Floats) -> InputError:
    """The error for a search that runs off to infinity in the direction of `step`."""
    part = np.abs(step * np.sqrt(np.diag(at_zero.likelihood.information)))
    involved = part >= PART_IN_SEPARATION * part.max()
    return InputError(
        f"perfect separation by {_named(names, involved)}: together they predict some "
        f"choices exactly, so their coefficients grow without limit. {_ADVICE}"
    )
