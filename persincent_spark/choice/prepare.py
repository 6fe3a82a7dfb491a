"""From survey or census records to an input table.

One pass checks the records and finds the scale, which the fit's error needs too. Another then
draws the utilities.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from typing import Any

import pyarrow as pa

from persincent_spark.choice.drawing import TableMaker, expanded_schema
from persincent_spark.choice.fit_error import fit_error
from persincent_spark.choice.given import GivenCoefficients, read_coefficients
from persincent_spark.choice.model import ChoiceModel, Formula
from persincent_spark.choice.money import (
    OWN_SCALE,
    ScaleStats,
    check_own_scales,
    check_shared_scale,
    mean_scale,
    uses_own_scales,
)
from persincent_spark.choice.options import DrawOptions, ModelLike, PrepareArguments
from persincent_spark.choice.predictions import Predictions, warn_of_poor_predictions
from persincent_spark.choice.records import ModelRequest, Records
from persincent_spark.choice.terms import (
    RecordStats,
    accept_records,
    check_nests,
    collect_stats,
)
from persincent_spark.choice.utilities import RecordReader, check_emission_factors
from persincent_spark.display import Block, number
from persincent_spark.engines.base import Engine, Frame, Output
from persincent_spark.engines.expressions import ascending, col
from persincent_spark.engines.types import DataFrame
from persincent_spark.errors import InputError, suggestion, warn
from persincent_spark.kernels.grid import exact_sum
from persincent_spark.kernels.streams import MIXED
from persincent_spark.options import Destination, pick, takes
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.storage.files import PathLike
from persincent_spark.tables.model_columns import CHOSEN_ORIGIN
from persincent_spark.tables.results import EngineResult
from persincent_spark.tables.sources import Source
from persincent_spark.tables.typed import find_header
from persincent_spark.tables.writing import TableOutput, publish_table

MOST_EXPANDED_ROWS = 50_000_000


@dataclass(frozen=True, kw_only=True)
class Prepared(EngineResult):
    """An input table with drawn utilities. It is a scenario: another seed pays other people.

    Attributes:
        individuals, people, rows, rejected: Valid records, their total weight, the table's rows,
            and records left out.
        seed, scale: Of the random terms. The scale is in money.
        scale_range: Where individuals have their own scales, the least and the largest of them,
            and `scale` is their mean; else None.
        model_error: The relative standard error of people's response, which `offer` allows for.
            None if the coefficients came without errors.
        has_covariance: Whether that is of all the coefficients, and not of the scale alone.
        choices: "observed", or "drawn" where the records had none.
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
    model_error: float | None
    has_covariance: bool
    choices: str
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
    defaults, offers = "the observed choice", "To make real offers"
    if made.choices == "drawn":
        defaults = "drawn from the model, since the\nrecords have no observed choice"
        offers = "To forecast a campaign"
    return [
        f"{what}, on the {made.engine} engine.\n"
        f"A unit of utility is worth {worth}, and every default is {defaults}.",
        _of_the_error(made),
        "The utilities are drawn, so a run on them is a scenario and not a payment list:\nanother "
        f"seed pays other people. {offers}, use `persincent offer`.",
    ]


def _of_the_error(made: Prepared) -> str:
    if made.model_error is None:
        return (
            "Nothing is known of the scale's error, so `offer` will take the model as exact.\n"
            "Give the coefficients a `covariance`, or that of cost a `standard_error`."
        )
    said = f"People's response has a standard error of {made.model_error:.1%}, which `offer` "
    if made.has_covariance:
        return f"{said}allows for."
    return (
        f"{said}allows for.\nThat is the scale's alone, and the whole is often larger: a fit from "
        "`estimate` has the covariance."
    )


def _write(prepared: Prepared, output: TableOutput) -> None:
    with stage("writing the table"):
        output.write(prepared._frame, ascending("individual", "alternative"), prepared.to_dict())


@takes(PrepareArguments)
def prepare(model: ModelLike, fit: Any = None, **keywords: Any) -> Prepared:
    """Turn a model's records into an input table whose defaults are the observed choices.

    `model` and `data` are as for `estimate`. `fit` is a `Fit`, coefficients by name, or a file of
    either. Where the records have no observed choice, it is drawn.
    """
    drawing = pick(DrawOptions, keywords)
    request = ModelRequest.of(model, keywords)
    coefficients = read_coefficients(request.model, fit)
    engine = request.open_engine("prepare")
    with engine.closed_on_error():
        return _prepare(engine, request, coefficients, drawing)


def prepare_to(
    destination: Destination, model: str, fit: str | None, **keywords: Any
) -> tuple[Prepared, str]:
    """`prepare`, straight into a file or a folder. Also gives the path for `solve`."""
    drawing = pick(DrawOptions, keywords)
    request = ModelRequest.of(model, keywords)
    coefficients = read_coefficients(request.model, fit)
    out, overwrite, _ = destination
    with request.open_engine("prepare", out) as engine:
        inputs = [coefficients.location, *request.input_paths(engine)]
        claim = publish_table(engine, out, overwrite=overwrite, inputs=inputs, lend_scratch=True)
        with claim as output:
            made = _prepare(engine, request, coefficients, drawing)
            _write(made, output)
    return made, output.location


def _prepare(
    engine: Engine, request: ModelRequest, given: GivenCoefficients, drawing: DrawOptions
) -> Prepared:
    model = request.model
    if not model.money.gives_scale:
        raise InputError("the model needs [money], with a cost, a value_of_time or a scale")
    if drawing.expand and not (model.data.weight or model.data.frequency):
        raise InputError(f"{spell('expand', True)} needs data.weight or data.frequency")
    with stage("reading the records"):
        records = _open_records(engine, request)
        id_kind = None if records.options[0].text_ids else MIXED
        reader = RecordReader(records.compiled, given.values, drawing.seed, id_kind)
        frames, stats = records.scan(partial(_look_at, reader), _scales_schema, numbered=True)
    model = records.compiled.model
    findings = stats.records.findings
    accept_records(findings, drop_invalid=request.drop_invalid)
    check_nests(model, stats.records)
    given.check(model, stats.records)
    scale = mean_scale(model.money, stats.records, given.values)
    assert scale is not None
    if drawing.expand:
        _refuse_too_many(stats)

    has_own_scales = uses_own_scales(model.money, stats.scales)
    check = check_own_scales if has_own_scales else check_shared_scale
    check(model.money, frames["scales"], stats.scales, scale, findings.individuals)
    scale_range = None
    if has_own_scales:
        scale_range = min(stats.scales.least, scale), max(stats.scales.most, scale)

    with stage("working out the fit's error"):
        error = fit_error(records, reader, given, stats.records, has_own_scales=has_own_scales)
    synthetic = _is_synthetic(records.sources[0])
    maker = TableMaker(reader, scale, has_own_scales, error, _labels(model, synthetic))
    with stage("drawing utilities"):
        rows = _draw(records, maker, expand=drawing.expand)
    if model.has_choices:
        warn_of_poor_predictions(stats.records, stats.predictions)
    individuals = rows.where(col("chosen")).count() if drawing.expand else findings.individuals
    if not individuals:
        raise InputError(f"{spell('expand', True)} leaves nobody: the weights must count people")
    return Prepared(
        individuals=individuals,
        people=float(individuals) if drawing.expand else stats.records.people,
        rows=rows.count(),
        rejected=findings.rejected,
        seed=drawing.seed,
        scale=scale,
        scale_range=scale_range,
        model_error=error.error if error else None,
        has_covariance=given.factors is not None,
        choices="observed" if model.has_choices else "drawn",
        money_unit=model.money.unit,
        welfare_unit=model.social.unit,
        synthetic=synthetic,
        engine=engine.name,
        _engine=engine,
        _frame=rows,
        _inputs=(model.location, given.location, *(s.location for s in records.sources)),
    )


def _open_records(engine: Engine, request: ModelRequest) -> Records:
    """Other records than the model's own may lack its column of choices, as a population does."""
    sources, options = Records.open_sources(engine, request)
    model = request.model
    formula = model.data.choice or model.data.chosen
    if formula and request.table is not model.data.path and _is_absent(formula, model, sources):
        hint = suggestion(formula.text, sources[0].headers)
        warn(f"the records have no column {formula.text}, so the choices are drawn{hint}")
        model = replace(model, data=replace(model.data, choice=None, chosen=None))
    records = Records.of(engine, replace(request, model=model), sources, options, outputs=True)
    if not records.compiled.has_ids and not records.is_ordered:
        raise InputError(
            "records that are not in one file have no order to number them by: "
            "name their id in data.individual"
        )
    return records


def _is_absent(formula: Formula, model: ChoiceModel, sources: Sequence[Source]) -> bool:
    """Whether it is just a name, which neither the model nor any table has."""
    name = formula.text.strip().strip("`")
    if not (name.isidentifier() or formula.text.strip() == f"`{name}`"):
        return False
    prefixes = ["", *(join.prefix for join in model.joins)]
    tables = zip(sources, prefixes, strict=True)
    is_a_column = any(find_header(each, name.removeprefix(prefix)) for each, prefix in tables)
    return not is_a_column and not model.definitions_of(name)


def _refuse_too_many(stats: "_RecordsSeen") -> None:
    if stats.expanded_rows > MOST_EXPANDED_ROWS:
        raise InputError(
            f"{spell('expand', True)} would make about {float(stats.expanded_rows):,.0f} rows, and "
            f"makes at most {MOST_EXPANDED_ROWS:,}. Keep the weights, and give `offer` "
            f"{spell('independent_answers', True)}"
        )


def _draw(records: Records, maker: TableMaker, *, expand: bool) -> Frame:
    kernel = maker.undrawn if expand else maker.drawn
    frames, _ = records.scan(kernel, lambda schema: {"rows": maker.schema(schema)}, numbered=True)
    rows = frames["rows"]
    if not expand:
        return rows
    return rows.map(maker.expanded, expanded_schema(rows.schema), by="individual").materialize()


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
    if not model.has_choices:
        labels[CHOSEN_ORIGIN] = "drawn"
    return labels


@dataclass(frozen=True)
class _RecordsSeen:
    """What the first pass adds up."""

    records: RecordStats
    scales: ScaleStats = field(default_factory=ScaleStats)
    predictions: Predictions = field(default_factory=Predictions)
    expanded_rows: Fraction = Fraction()

    def __add__(self, other: "_RecordsSeen") -> "_RecordsSeen":
        return _RecordsSeen(
            records=self.records + other.records,
            scales=self.scales + other.scales,
            predictions=self.predictions + other.predictions,
            expanded_rows=self.expanded_rows + other.expanded_rows,
        )


def _scales_schema(records: pa.Schema) -> dict[str, pa.Schema]:
    return {"scales": pa.schema([records.field("individual"), (OWN_SCALE, pa.float64())])}


def _look_at(reader: RecordReader, records: pa.Table) -> Output[_RecordsSeen]:
    """The kernel of the first pass."""
    utilities, findings = reader(records)
    if utilities is None:
        return {}, _RecordsSeen(RecordStats(findings))
    batch = utilities.batch
    check_emission_factors(reader.compiled.model, batch)
    scales, scale_stats = utilities.own_scales()
    seen = _RecordsSeen(
        records=collect_stats(reader.compiled, utilities.observed, utilities.terms, findings),
        scales=scale_stats,
        predictions=Predictions.of(batch, utilities.model.log_probabilities()),
        expanded_rows=exact_sum(batch.values("weight")),
    )
    return {"scales": pa.table({"individual": batch.ids, OWN_SCALE: scales})}, seen
