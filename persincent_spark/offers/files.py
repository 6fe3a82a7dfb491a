"""The tables that a campaign reads beside its input: limits, a given tariff, and facilities."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

from persincent_spark.allocation.congestion.network import Network, read_network
from persincent_spark.engines.base import Engine
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import as_written
from persincent_spark.offers.campaign import TARIFF, check_settings
from persincent_spark.offers.limits import read_limit_settings
from persincent_spark.offers.options import CampaignFiles
from persincent_spark.offers.tariffs.cells import Cell
from persincent_spark.offers.tariffs.options import TariffOptions
from persincent_spark.offers.tariffs.shape import TariffShape
from persincent_spark.offers.tariffs.sheet import read_tariff, refuse_own_names
from persincent_spark.spelling import spell
from persincent_spark.tables.options import TableOptions

IN_MEMORY = "in memory"  # in the settings, for a table or a function that has no path


class ReadFiles(NamedTuple):
    """The settings with what those tables add to them, and what settings cannot hold."""

    settings: dict[str, Any]
    given: Sequence[Cell] | None = None
    network: Network | None = None


def read_files(
    files: CampaignFiles,
    settings: Mapping[str, Any],
    rules: Collection[str],
    reading: TableOptions,
    engine: Engine,
) -> ReadFiles:
    """`settings` are those that were given, for a campaign of these `rules`."""
    of_tariff = [each.name for each in fields(TariffOptions) if each.name in settings]
    if files.amounts is not None:
        of_tariff.append("amounts")
    if of_tariff and TARIFF not in rules:
        raise InputError(f"{spell(of_tariff[0])} is for a tariff: pass {spell('rule', TARIFF)}")
    found = dict(settings) | read_limit_settings(files, settings.get("budget"), reading, engine)

    cells = None
    if files.amounts is not None:
        shape, cells, terms, location = read_tariff(
            files.amounts, settings, reading.decimal, engine
        )
        found = terms | found
        _refuse_against_terms(shape, cells, check_settings(**found))
        found = {name: value for name, value in found.items() if name not in of_tariff}
        found |= shape.settings() | {"amounts": location or IN_MEMORY}
    elif of_tariff:
        shape = TariffShape.of(settings)
        shape.refuse_too_many(shape.band_count)
        refuse_own_names(shape)

    network = None
    if files.congestion is not None:
        network = read_network(files.congestion, reading.decimal, engine)
        found["congestion"] = network.location or IN_MEMORY
    return ReadFiles(found, cells, network)


def _refuse_against_terms(
    shape: TariffShape, cells: Sequence[Cell], settings: Mapping[str, Any]
) -> None:
    """The terms would change such an amount, and the appraisal be of another tariff than hers."""
    if shape.per:  # they bear on what each person gets
        return
    for cell in cells:
        if problem := _against_terms(cell.amount, settings):
            raise InputError(
                f"the tariff's amount of {cell.amount:g} for {cell.describe(shape.by)} {problem}"
            )


def _against_terms(amount: float, settings: Mapping[str, Any]) -> str | None:
    multiple = settings.get("round_to")
    if multiple and (as_written(amount) / as_written(multiple)).denominator != 1:
        return f"is no multiple of {spell('round_to', multiple)}"
    if 0 < amount < settings.get("min_incentive", 0):
        return f"is under {spell('min_incentive', settings['min_incentive'])}"
    if amount > settings.get("max_incentive", amount):
        return f"is over {spell('max_incentive', settings['max_incentive'])}"
    return None
