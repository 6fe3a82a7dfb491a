"""From survey or census records to an input table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from operator import add
from typing import Any

from persincent_spark.choice import money, utilities
from persincent_spark.choice.coefficients import Coefficients, read_coefficients
from persincent_spark.choice.options import DrawOptions, ModelLike, PrepareArguments
from persincent_spark.choice.own_scales import are_used, check_scales
from persincent_spark.choice.predictions import warn_if_poor
from persincent_spark.choice.record_stats import accept_records
from persincent_spark.choice.records import ModelRequest, Records
from persincent_spark.display import Block, number
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import ascending
from persincent_spark.engines.types import DataFrame
from persincent_spark.errors import InputError
from persincent_spark.kernels.streams import MIXED
from persincent_spark.options import Destination, pick, takes
from persincent_spark.progress import stage
from persincent_spark.storage.files import PathLike
from persincent_spark.tables.results import EngineResult
from persincent_spark.tables.sources import Source
from persincent_spark.tables.writing import TableOutput, publish_table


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
    worth = number(made.scale, made.money_unit)
    if made.scale_range:
        least, most = made.scale_range
        worth = f"from {number(least)} to {number(most, made.money_unit)}, by individual"
    return [
        f"{f'Wrote {what} to {out}' if out else what}, on the {made.engine} engine.\n"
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


def _is_synthetic(source: Source) -> bool:
    """Generated records stay labelled through whatever is made of them."""
    origin = "utility_origin"
    return origin in source.headers and source.first([origin])[origin].to_pylist() == ["synthetic"]


def _prepare(
    engine: Engine, request: ModelRequest, coefficients: Coefficients, seed: int
) -> Prepared:
    model = request.model
    if (model.money.cost, model.money.value_of_time, model.money.scale) == (None, None, None):
        raise InputError("the model needs [money], with a cost, a value_of_time or a scale")
    with stage("drawing utilities"):
        records = Records.open(engine, request, outputs=True)
        ids = None if records.options[0].text_ids else MIXED
        if records.plan.individual is None and not records.is_ordered:
            raise InputError(
                "records that are not in one file have no order to number them by: "
                "name their id in data.individual"
            )
        frames, stats = records.scan(
            partial(utilities.draw, records.plan, coefficients.values, seed, ids),
            lambda schema: {"drawn": utilities.drawn_schema(records.plan, schema)},
            add,
            numbered=True,
        )
    stats = accept_records(stats, drop_invalid=request.drop_invalid)
    coefficients.check(model, stats)
    scale = money.scale(model.money, stats, coefficients.values)
    assert scale is not None
    warn_if_poor(stats)
    drawn, synthetic = frames["drawn"], _is_synthetic(records.sources[0])
    own, scales = are_used(model.money, stats.scales), stats.scales
    check_scales(model.money, drawn, scales, scale, stats.findings.individuals)
    units = {"money_unit": model.money.unit, "welfare_unit": model.social.unit}
    labels = {"utility_origin": "synthetic" if synthetic else "drawn"}
    labels |= {name: unit for name, unit in units.items() if unit}
    convert = partial(utilities.in_money, scale, own, labels)
    return Prepared(
        individuals=stats.findings.individuals,
        people=stats.people,
        rows=drawn.count(),
        rejected=stats.findings.rejected,
        seed=seed,
        scale=scale,
        scale_range=(min(scales.least, scale), max(scales.most, scale)) if own else None,
        money_unit=model.money.unit,
        welfare_unit=model.social.unit,
        synthetic=synthetic,
        engine=engine.name,
        _engine=engine,
        _frame=drawn.map(convert, utilities.final_schema(drawn.schema, labels, own)),
        _inputs=(model.location, coefficients.location, *(s.location for s in records.sources)),
    )
