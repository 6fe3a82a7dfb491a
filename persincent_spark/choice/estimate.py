"""Fitting a multinomial logit by maximum likelihood."""

from collections.abc import Mapping
from functools import partial
from itertools import count
from operator import add
from typing import Any

import numpy as np

from persincent_spark.choice import design, money
from persincent_spark.choice.definitions import definitions
from persincent_spark.choice.fit import Fit
from persincent_spark.choice.model import Model
from persincent_spark.choice.newton import maximise
from persincent_spark.choice.options import EstimateArguments, ModelLike, NewtonOptions
from persincent_spark.choice.own_values import own_values
from persincent_spark.choice.record_stats import RecordStats, accept_records
from persincent_spark.choice.records import ModelRequest, Records
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.segments import Floats
from persincent_spark.options import Destination, pick, takes
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.storage.publish import publish_file

DIGITS = 10  # those beyond depend on the order of sums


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


def _design(records: Records, drop_invalid: bool) -> tuple[Frame, RecordStats]:
    kernel = partial(design.build, records.plan)
    scan = partial(records.scan, kernel, lambda _: {"design": design.SCHEMA}, add)
    frames, stats = scan(numbered=False)
    if stats and stats.findings.faults and records.plan.individual is None:
        frames, stats = scan(numbered=True)  # slower, and needed only to say who is at fault
    return frames["design"], accept_records(stats, drop_invalid=drop_invalid)


def _check_names(model: Model, stats: RecordStats) -> None:
    """What the model names must occur, or a misspelling would change the model unnoticed."""
    found = ", ".join(sorted(stats.chosen)[:20])
    if model.reference is not None and model.reference not in stats.chosen:
        raise InputError(f"the reference {model.reference} is not among the available {found}")
    for at, term in enumerate(model.terms):
        for name in () if model.alternatives else term.only or ():
            if name not in stats.chosen:
                raise InputError(f"the term {term.name} names {name}, which is not among {found}")
        categories = sorted({slot[1] or "" for slot in stats.slots if slot[0] == at})
        if term.base is not None and at not in stats.bases:
            raise InputError(
                f"the base {term.base} of the term {term.name} is not among its categories: "
                + ", ".join(categories[:20])
            )
        if not categories:
            raise InputError(f"the term {term.name} enters no available alternative")


def _in_money(
    model: Model, stats: RecordStats, coefficients: Mapping[str, float]
) -> tuple[float | None, float | None]:
    """The scale and the value of time. A wrong sign spoils them, but not the fit."""
    scale = None
    try:
        scale = money.scale(model.money, stats, coefficients)
        return scale, money.value_of_time(model.money, stats, coefficients, scale)
    except InputError as error:
        warn(str(error))
        return scale, None


def _estimate(engine: Engine, request: ModelRequest, newton: NewtonOptions) -> Fit:
    model = request.model
    with stage("reading the records"):
        records = Records.open(engine, request, outputs=False)
        frame, stats = _design(records, request.drop_invalid)
    _check_names(model, stats)
    layout, passes = design.CoefficientIndex.of(records.plan, stats), count(1)

    def evaluate(coefficients: Floats) -> design.Sums:
        number = next(passes)
        with stage(f"maximising the likelihood: pass {number}"):
            kernel = partial(layout.sums, coefficients, number == 1)
            sums: design.Sums | None = frame.fold(kernel, add)
        assert sums is not None
        return sums

    mean_weight = stats.people / stats.findings.individuals
    best = maximise(evaluate, layout.names, mean_weight, newton.max_passes)
    if not best.converged:
        warn(f"the fit has not converged in {best.passes} passes; raise {spell('max_passes')}")

    def by_name(values: Floats) -> dict[str, float]:
        return {n: money.to_digits(v, DIGITS) for n, v in zip(layout.names, values, strict=True)}

    found, coefficients = best.sums.likelihood, by_name(best.coefficients)
    scale, value_of_time = _in_money(model, stats, coefficients)
    own = None if scale is None else own_values(records, coefficients, stats.people)
    time_range = None
    if own is not None and value_of_time is not None:
        value_of_time, time_range = own.median_value_of_time, own.value_of_time_range
    predicted = dict(zip(layout.alternatives, best.sums.predicted.tolist(), strict=True))
    alternatives = [name for name in model.alternatives or sorted(predicted) if name in predicted]
    return Fit(
        coefficients=coefficients,
        standard_errors=by_name(np.sqrt(np.diag(best.inverse) * mean_weight)),
        robust_standard_errors=by_name(
            np.sqrt(np.abs(np.diag(best.inverse @ found.scores @ best.inverse)))
        ),
        log_likelihood=money.to_digits(found.value, DIGITS + 2),
        null_log_likelihood=money.to_digits(best.null, DIGITS + 2),
        rho_squared=round(1 - found.value / best.null, DIGITS),
        converged=best.converged,
        passes=best.passes,
        individuals=stats.findings.individuals,
        people=stats.people,
        rejected=stats.findings.rejected,
        observed_shares={n: round(stats.chosen[n] / stats.people, DIGITS) for n in alternatives},
        predicted_shares={n: round(predicted[n] / stats.people, DIGITS) for n in alternatives},
        scale=scale,
        value_of_time=value_of_time,
        scale_range=own.scale_range if own else None,
        value_of_time_range=time_range,
        money_unit=model.money.unit,
        definitions=definitions(model),
        model=model.location,
        data=records.sources[0].location,
        engine=engine.name,
    )
