"""From survey or census records to an input table.

One pass draws each individual's utilities in units of the scale, so that her observed choice is her
best. The scale is known only after that pass, so a second step turns the utilities into money.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.choice.compiled import CompiledModel
from persincent_spark.choice.fit import GivenCoefficients, read_coefficients
from persincent_spark.choice.formulas import SourceColumn
from persincent_spark.choice.model import ChoiceModel
from persincent_spark.choice.money import (
    OWN_SCALE,
    ScaleStats,
    check_own_scales,
    check_shared_scale,
    mean_scale,
    own_scales,
    uses_own_scales,
)
from persincent_spark.choice.observed import LARGEST_VALUE, ObservedChoices, observe
from persincent_spark.choice.options import DrawOptions, ModelLike, PrepareArguments
from persincent_spark.choice.records import ModelRequest, Records
from persincent_spark.choice.terms import (
    RecordStats,
    accept_records,
    add_by_key,
    collect_stats,
    evaluate_terms,
    systematic_utility,
    utility_slope,
)
from persincent_spark.display import Block, number
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine, Frame, Output
from persincent_spark.engines.expressions import ascending
from persincent_spark.engines.types import DataFrame
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels import draws, logit
from persincent_spark.kernels.grid import exact_sum, exact_sums
from persincent_spark.kernels.segments import Floats
from persincent_spark.kernels.streams import MIXED
from persincent_spark.options import Destination, pick, takes
from persincent_spark.progress import stage
from persincent_spark.storage.files import PathLike
from persincent_spark.tables.checks import Batch
from persincent_spark.tables.results import EngineResult
from persincent_spark.tables.roles import MEAN_SCALE
from persincent_spark.tables.sources import Source
from persincent_spark.tables.writing import TableOutput, publish_table

_CHOSEN_UTILITY = "\0top"  # a column: on each row, the utility of the individual's chosen row
# Beyond this many scales, a float cannot tell utilities a millionth of a scale apart.
LARGEST_UTILITY = 1e8
BEYOND_CHANCE = 10  # in log-likelihood
# A predicted share is far from the observed one if the gap passes all three of these.
LEAST_GAP = 0.01
RELATIVE_GAP = 0.1  # of the share, or of the rest where that is smaller
STANDARD_ERRORS = 4


@dataclass(frozen=True, kw_only=True)
class Prepared(EngineResult):
    """An input table with drawn utilities. It is a scenario: another seed pays other people.

    Attributes:
        individuals, people, rows, rejected: Valid records, their total weight, the table's rows,
            and records left out.
        seed, scale: Of the random terms. The scale is in money.
        scale_range: Where individuals have their own scales, the least and the largest of them,
            and `scale` is their mean; else None.
        money_unit, welfare_unit: The model's labels.
        synthetic: Whether the records came from `generate`.
    """

    individuals: int
    people: float  # `individuals`, weighted
    rows: int
    rejected: int
    seed: int
    scale: float  # of the utilities' Gumbel terms, in money
    scale_range: tuple[float, float] | None = None
    money_unit: str | None
    welfare_unit: str | None
    synthetic: bool  # whether the records were themselves generated
    engine: str
    _engine: Engine = field(repr=False, compare=False)
    _frame: Frame = field(repr=False, compare=False)
    _inputs: tuple[str | None, ...] = field(repr=False, compare=False)
    _guard: Callable[[], None] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_guard", self._engine.guard())

    @property
    def table(self) -> DataFrame:
        """The input table: a Spark DataFrame on Spark, else pandas."""
        self._guard()
        return self._frame.sort_if_cheap("individual").native()

    def to_frame(self) -> DataFrame:
        """The input table, as `table` has it."""
        return self.table

    def _blocks(self) -> list[Block]:
        return describe(self)

    def to_dict(self) -> dict[str, Any]:
        """The attributes, without the table."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def save(self, path: PathLike, *, overwrite: bool = False) -> str:
        """Write a .parquet, .csv or .csv.gz file, or a folder. Returns the path for `solve`."""
        self._guard()
        with publish_table(self._engine, path, overwrite=overwrite, inputs=self._inputs) as output:
            _write(self, output)
        return output.location


def describe(made: Prepared, out: str | None = None) -> list[Block]:
    """The table in words. `out` is where it was written, if it was."""
    who = "synthetic individuals" if made.synthetic else "individuals"
    what = f"{made.individuals:,} {who} ({made.rows:,} rows, seed {made.seed})"
    if out:
        what = f"Wrote {what} to {out}"
    worth = number(made.scale, made.money_unit)
    if made.scale_range:
        least, most = made.scale_range
        worth = f"from {number(least)} to {number(most, made.money_unit)}, by individual"
    return [
        f"{what}, on the {made.engine} engine.\n"
        f"A unit of utility is worth {worth}, and every default is the observed choice.",
        "The utilities are drawn, so a run on them is a scenario and not a payment list:\nanother "
        "seed pays other people. To make real offers, use `persincent offer`.",
    ]


def _write(prepared: Prepared, output: TableOutput) -> None:
    with stage("writing the table"):
        output.write(prepared._frame, ascending("individual", "alternative"), prepared.to_dict())


@takes(PrepareArguments)
def prepare(model: ModelLike, fit: Any = None, **keywords: Any) -> Prepared:
    """Turn a model's records into an input table whose defaults are the observed choices.

    `model` and `data` are as for `estimate`. `fit` is a `Fit`, coefficients by name, or a file of
    either.
    """
    seed = pick(DrawOptions, keywords).seed
    request = ModelRequest.of(model, keywords)
    coefficients = read_coefficients(request.model, fit)
    engine = request.open_engine("prepare")
    with engine.closed_on_error():
        return _prepare(engine, request, coefficients, seed)


def prepare_to(
    destination: Destination, model: str, fit: str | None, **keywords: Any
) -> tuple[Prepared, str]:
    """`prepare`, straight into a file or a folder. Also gives the path for `solve`."""
    seed = pick(DrawOptions, keywords).seed
    request = ModelRequest.of(model, keywords)
    coefficients = read_coefficients(request.model, fit)
    out, overwrite, _ = destination
    with request.open_engine("prepare", out) as engine:
        inputs = [coefficients.location, *request.input_paths(engine)]
        claim = publish_table(engine, out, overwrite=overwrite, inputs=inputs, lend_scratch=True)
        with claim as output:
            made = _prepare(engine, request, coefficients, seed)
            _write(made, output)
    return made, output.location


def _prepare(
    engine: Engine, request: ModelRequest, coefficients: GivenCoefficients, seed: int
) -> Prepared:
    model = request.model
    if not model.money.gives_scale:
        raise InputError("the model needs [money], with a cost, a value_of_time or a scale")
    with stage("drawing utilities"):
        records = Records.open(engine, request, outputs=True)
        drawn, stats = _draw_all(records, coefficients.values, seed)
    findings = stats.records.findings
    accept_records(findings, drop_invalid=request.drop_invalid)
    coefficients.check(model, stats.records)
    scale = mean_scale(model.money, stats.records, coefficients.values)
    assert scale is not None
    _warn_of_poor_predictions(stats.records, stats.predictions)

    per_individual = uses_own_scales(model.money, stats.scales)
    if per_individual:
        check_own_scales(model.money, drawn, stats.scales, scale, findings.individuals)
        scale_range = min(stats.scales.least, scale), max(stats.scales.most, scale)
    else:
        check_shared_scale(model.money, drawn, stats.scales, scale, findings.individuals)
        scale_range = None
    synthetic = _is_synthetic(records.sources[0])
    conversion = _MoneyConversion(scale, per_individual, _labels(model, synthetic))
    return Prepared(
        individuals=findings.individuals,
        people=stats.records.people,
        rows=drawn.count(),
        rejected=findings.rejected,
        seed=seed,
        scale=scale,
        scale_range=scale_range,
        money_unit=model.money.unit,
        welfare_unit=model.social.unit,
        synthetic=synthetic,
        engine=engine.name,
        _engine=engine,
        _frame=drawn.map(conversion.convert, conversion.schema(drawn.schema)),
        _inputs=(model.location, coefficients.location, *(s.location for s in records.sources)),
    )


def _is_synthetic(source: Source) -> bool:
    """Generated records stay labelled through whatever is made of them."""
    origin = "utility_origin"
    return origin in source.headers and source.first([origin])[origin].to_pylist() == ["synthetic"]


def _labels(model: ChoiceModel, synthetic: bool) -> dict[str, str]:
    """The columns that hold the same text on every row."""
    labels = {"utility_origin": "synthetic" if synthetic else "drawn"}
    if model.money.unit:
        labels["money_unit"] = model.money.unit
    if model.social.unit:
        labels["welfare_unit"] = model.social.unit
    return labels


@dataclass(frozen=True)
class _Predictions:
    """How well the coefficients explain some individuals' choices."""

    advantage: Fraction = Fraction()  # their log-likelihood, less that of equal shares
    predicted: Mapping[str, Fraction] = field(default_factory=dict)  # weight, by alternative
    squared_weights: Fraction = Fraction()

    @classmethod
    def of(cls, batch: Batch, log_probability: Floats) -> "_Predictions":
        chosen, weight = batch.values("chosen"), batch.values("weight")
        names: list[str] = batch.names.to_pylist()
        predicted = exact_sums(weight * np.exp(log_probability), batch.name.astype(np.int64))
        advantage = log_probability[chosen] + np.log(batch.people.sizes)
        return cls(
            advantage=exact_sum(weight[chosen] * advantage),
            predicted={names[at]: total for at, total in predicted.items()},
            squared_weights=exact_sum(np.minimum(weight[chosen], LARGEST_VALUE) ** 2),
        )

    def __add__(self, other: "_Predictions") -> "_Predictions":
        return _Predictions(
            advantage=self.advantage + other.advantage,
            predicted=add_by_key(self.predicted, other.predicted),
            squared_weights=self.squared_weights + other.squared_weights,
        )


def _warn_of_poor_predictions(stats: RecordStats, predictions: _Predictions) -> None:
    """Warn if the coefficients fit worse than equal shares, or miss the observed shares by far."""
    people = sum(stats.chosen.values())
    if predictions.advantage * stats.findings.individuals / people < -BEYOND_CHANCE:
        warn(
            "the coefficients explain the observed choices worse than equal shares would. Are "
            "the terms in the units that they were estimated in?"
        )
        return
    far = []
    for name, chosen in stats.chosen.items():
        observed = float(chosen / people)
        predicted = float(predictions.predicted.get(name, 0) / people)
        middle = (observed + predicted) / 2
        variance = abs(middle * (1 - middle)) * float(predictions.squared_weights / people**2)
        relative = RELATIVE_GAP * min(observed, 1 - observed)
        gap = abs(predicted - observed)
        if gap > max(LEAST_GAP, relative, STANDARD_ERRORS * math.sqrt(variance)):
            far.append((-gap, f"{name} {predicted:.1%} against {observed:.1%}"))
    if far:
        warn(
            "the predicted shares are far from the observed ones: "
            f"{', '.join(shown for _, shown in sorted(far)[:5])}. The coefficients may be those of "
            "a nested or mixed logit, of other units or of other people. `estimate` fits this "
            "model to these records"
        )


@dataclass(frozen=True)
class _DrawStats:
    """What the pass that draws adds up."""

    records: RecordStats
    scales: ScaleStats = field(default_factory=ScaleStats)
    predictions: _Predictions = field(default_factory=_Predictions)

    def __add__(self, other: "_DrawStats") -> "_DrawStats":
        return _DrawStats(
            records=self.records + other.records,
            scales=self.scales + other.scales,
            predictions=self.predictions + other.predictions,
        )


def _draw_all(
    records: Records, coefficients: Mapping[str, float], seed: int
) -> tuple[Frame, _DrawStats]:
    compiled = records.compiled
    if not compiled.has_ids and not records.is_ordered:
        raise InputError(
            "records that are not in one file have no order to number them by: "
            "name their id in data.individual"
        )
    id_kind = None if records.options[0].text_ids else MIXED
    frames, stats = records.scan(
        partial(_draw_batch, compiled, coefficients, seed, id_kind),
        lambda schema: {"drawn": _drawn_schema(compiled, schema)},
        numbered=True,
    )
    return frames["drawn"], stats


def _drawn_schema(compiled: CompiledModel, records: pa.Schema) -> pa.Schema:
    columns = {
        "individual": records.field("individual").type,
        "alternative": pa.string(),
        "utility": pa.float64(),
        "social": pa.float64(),
        "systematic_utility": pa.float64(),
        "chosen": pa.bool_(),
    }
    if compiled.weight is not None:
        columns["weight"] = pa.float64()
    for name, column in compiled.carried.items():
        if isinstance(column, SourceColumn):
            columns[name] = records.field(column.name).type
        else:
            columns[name] = pa.string() if column.is_text else pa.float64()
    return pa.schema(columns | {_CHOSEN_UTILITY: pa.float64(), OWN_SCALE: pa.float64()})


def _draw_batch(
    compiled: CompiledModel,
    coefficients: Mapping[str, float],
    seed: int,
    id_kind: str | None,
    records: pa.Table,
) -> Output[_DrawStats]:
    """The kernel that draws utilities, in units of the scale."""
    observed, findings = observe(compiled, records)
    if observed is None:
        return {}, _DrawStats(RecordStats(findings))
    batch = observed.batch
    terms = evaluate_terms(compiled, observed)
    systematic = systematic_utility(observed, terms, coefficients)
    cost_slope = utility_slope(observed, terms, coefficients, "cost")
    scales, scale_stats = own_scales(batch.people, cost_slope)
    utility, log_probability = _draw_from_logit(batch, systematic, seed, id_kind)
    chosen_utility = utility[batch.values("chosen")]
    _check_digits(batch, chosen_utility)
    columns = {
        **{name: batch.table[name] for name in ("individual", "alternative", "chosen", "weight")},
        **{name: observed.rows.carried(compiled, name) for name in compiled.carried},
        "utility": utility,
        "social": _social(compiled, observed),
        "systematic_utility": systematic,
        _CHOSEN_UTILITY: batch.people.spread(chosen_utility),
        OWN_SCALE: batch.people.spread(scales),
    }
    stats = _DrawStats(
        records=collect_stats(observed, terms, findings),
        scales=scale_stats,
        predictions=_Predictions.of(batch, log_probability),
    )
    return {"drawn": pa.table(columns)}, stats


def _draw_from_logit(
    batch: Batch, systematic: Floats, seed: int, id_kind: str | None
) -> tuple[Floats, Floats]:
    """Each row's utility given the observed choice, and the log of its chance to be chosen."""
    noise = draws.gumbel(batch.row_hashes(id_kind), seed)
    utility = draws.given_choice(systematic, batch.values("chosen"), batch.people, noise)
    return utility, logit.log_probabilities(systematic, batch.people)


def _check_digits(batch: Batch, chosen_utility: Floats) -> None:
    has_digits = np.abs(chosen_utility) < LARGEST_UTILITY
    if not has_digits.all():
        first = int(np.argmin(has_digits))
        raise InputError(
            f"individual {batch.ids[first]} has a utility of {chosen_utility[first]:.3g} "
            "times the scale, which leaves its random term no digits. Check the terms' units"
        )


def _social(compiled: CompiledModel, observed: ObservedChoices) -> Floats:
    """The social indicator, of which more is better."""
    assert compiled.social
    social = compiled.model.social
    values = observed.rows.numbers(compiled.social)
    if social.indicator:
        return values
    if social.distance:
        names = observed.batch.names.to_pylist()
        lacking = [name for name in names if name not in social.factors]
        if lacking:
            raise InputError(
                f"the alternative {lacking[0]} has no emission factor. Under [social.factors], "
                f"give it kg per km, or one of {', '.join(social.factors)}"
            )
        values = values * np.array([social.factors[name] for name in names])[observed.batch.name]
    return 0.0 - values  # no -0.0


@dataclass(frozen=True)
class _MoneyConversion:
    """From drawn utilities to the input table: in money, and with its labels."""

    mean_scale: float
    per_individual: bool  # whether those who have a scale of their own get it
    labels: Mapping[str, str]

    def schema(self, drawn: pa.Schema) -> pa.Schema:
        columns = [each for each in drawn if each.name not in (_CHOSEN_UTILITY, OWN_SCALE)]
        columns.append(pa.field("utility_scale", pa.float64()))
        if self.per_individual:
            columns.append(pa.field(MEAN_SCALE, pa.float64()))
        columns += [pa.field(name, pa.string()) for name in self.labels]
        return pa.schema(columns)

    def convert(self, drawn: pa.Table) -> pa.Table:
        def values(name: str) -> Any:
            return arrays.to_numpy(drawn[name])

        columns = {name: drawn[name] for name in drawn.column_names}
        scale = np.full(drawn.num_rows, self.mean_scale)
        if self.per_individual:
            columns[MEAN_SCALE] = scale
            scale = np.where(values(OWN_SCALE) > 0, values(OWN_SCALE), scale)
        decimals = draws.decimals_for(self.mean_scale)
        columns["utility"] = draws.rounded(
            scale * values("utility"), scale * values(_CHOSEN_UTILITY), values("chosen"), decimals
        )
        systematic = scale * values("systematic_utility")
        columns["systematic_utility"] = systematic.round(decimals) + 0.0  # no -0.0
        columns["utility_scale"] = scale
        for name, label in self.labels.items():
            columns[name] = pa.repeat(label, drawn.num_rows)
        return pa.table(columns)
