"""Fitting a logit by maximum likelihood, with the covariance of its coefficients."""

from collections.abc import Mapping
from functools import partial
from operator import add
from typing import Any

import numpy as np

from persincent_spark.choice.design import DESIGN_SCHEMA, DesignLayout, design_rows
from persincent_spark.choice.fit import Fit, definitions
from persincent_spark.choice.model import GIVE_A_CHOICE, ChoiceModel, MoneySection
from persincent_spark.choice.money import (
    DIGITS,
    mean_scale,
    mean_value_of_time,
    own_values,
)
from persincent_spark.choice.newton import Maximum, NewtonSearch
from persincent_spark.choice.options import EstimateArguments, ModelLike, NewtonOptions
from persincent_spark.choice.records import ModelRequest, Records
from persincent_spark.choice.terms import RecordStats, accept_records, check_nests
from persincent_spark.display import counted, listed
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.errors import InputError, suggestion, warn
from persincent_spark.kernels.grid import to_digits
from persincent_spark.kernels.segments import Floats
from persincent_spark.options import Destination, pick, takes
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.storage.publish import publish_file

FEW_CLUSTERS = 30


@takes(EstimateArguments)
def estimate(model: ModelLike, **keywords: Any) -> Fit:
    """Fit a multinomial or nested logit by maximum likelihood.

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
    if not model.has_choices:
        raise InputError(GIVE_A_CHOICE)
    with stage("reading the records"):
        records = Records.open(engine, request, outputs=False)
        design, stats = _read_design(records)
        accept_records(stats.findings, drop_invalid=request.drop_invalid)
    _check_names(model, stats)

    layout = DesignLayout.of(model, stats)
    mean_weight = stats.people / float(stats.choices)
    search = NewtonSearch(
        design, layout, list(model.nests), model.fixed, mean_weight, newton.max_passes
    )
    best = search.run()
    if not best.converged:
        warn(f"the fit has not converged in {search.passes} passes; raise {spell('max_passes')}")

    def by_name(values: Floats) -> dict[str, float]:
        pairs = zip(layout.names, values, strict=True)
        return {name: to_digits(value, DIGITS) for name, value in pairs}

    coefficients = by_name(best.coefficients)
    log_likelihood = best.sums.log_likelihood
    covariance, clusters = _covariance(model, design, layout, best)
    at_one = [name for name in model.nests if coefficients[name] == 1 and name not in model.fixed]
    if at_one and best.converged:
        warn(
            f"the estimate of {listed(at_one)} ends at its bound of 1, which is no nest: the "
            "records do not show its alternatives to be closer substitutes than the others"
        )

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
        robust_standard_errors=by_name(np.sqrt(np.abs(np.diag(covariance)))),
        covariance=dict(zip(layout.names, map(by_name, covariance), strict=True)),
        clusters=clusters,
        fixed=[name for name in layout.names if name in model.fixed],
        nests={name: list(members) for name, members in model.nests.items()},
        nests_at_one=at_one,
        log_likelihood=to_digits(log_likelihood, DIGITS + 2),
        scaled_log_likelihood=to_digits(log_likelihood / mean_weight, DIGITS + 2),
        null_log_likelihood=to_digits(search.null_log_likelihood, DIGITS + 2),
        rho_squared=round(1 - log_likelihood / search.null_log_likelihood, DIGITS),
        converged=best.converged,
        passes=search.passes,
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


def _covariance(
    model: ChoiceModel, design: Frame, layout: DesignLayout, best: Maximum
) -> tuple[Floats, int | None]:
    """The sandwich estimate, and the number of clusters if the model has them."""
    scores, clusters = best.sums.scores, None
    if model.data.cluster:
        with stage("adding up the clusters"):
            sums = design.fold(partial(layout.cluster_sums, best.coefficients), add, by="cluster")
        assert sums is not None
        scores, clusters = sums.scores, sums.clusters
        if clusters <= best.is_free.sum():
            raise InputError(
                f"data.cluster has {counted(clusters, 'value')}, too few for the errors of "
                f"{counted(int(best.is_free.sum()), 'coefficient')}: the covariance would not be "
                "positive. Name the respondent's column, or leave the key out"
            )
        if clusters < FEW_CLUSTERS:
            warn(f"with only {clusters} values of data.cluster, the errors may be too small")
    sandwich = best.inverse_information @ scores @ best.inverse_information
    return (sandwich + sandwich.T) / 2, clusters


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
    check_nests(model, stats)
    known = [*sorted(each.name for each in stats.coefficients), *model.nests]
    if unknown := [name for name in model.fixed if name not in known]:
        hint = suggestion(unknown[0], known) or f": they are {listed(known)}"
        raise InputError(f"[fixed] names {unknown[0]}, which is none of the coefficients{hint}")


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
