"""Reading what `simulate` found, for the table on imperfect information."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from persincent_spark.engines.base import Engine
from persincent_spark.errors import InputError, require_count
from persincent_spark.tables.publish import check_version


@dataclass(frozen=True)
class Played:
    rule: str | None  # None for perfect information
    rounds: int
    proposed: float
    accepted: float
    spent: float
    welfare_gain: float


@dataclass(frozen=True)
class Simulation:
    budget: float
    rows: list[Played]  # perfect information comes first


def _finite(value: Any) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number")
    return float(value)


def _played(rule: str | None, values: Mapping[str, Any]) -> Played:
    figures = (_finite(values[key]) for key in ("proposed", "accepted", "spent", "welfare_gain"))
    return Played(rule, require_count("rounds", values.get("rounds", 1)), *figures)


def read_simulation(given: Any, engine: Engine) -> Simulation:
    """From the path of `simulate --out`, from what `simulate` returns, or from its JSON."""
    name = "the simulation"
    try:
        if isinstance(given, str | os.PathLike):
            store, name = engine.locate(os.fspath(given))
            entry = store.entry(name)
            if entry is None or entry.is_folder:
                raise FileNotFoundError("there is no such file")
            given = json.loads(store.read(name))
        values = given.to_dict() if hasattr(given, "to_dict") else given
        version, kind = values.get("format_version", 1), values.get("kind", "simulation")
        if kind != "simulation":
            raise ValueError(f"it holds a {kind}")
        check_version(version, "it")
        rules = [_played(str(each["rule"]), each) for each in values["rules"]]
        perfect = _played(None, values["perfect_information"])
        return Simulation(_finite(values["budget"]), [perfect, *rules])
    except InputError as error:
        raise InputError(f"{name} cannot be read: {error}") from None
    except (FileNotFoundError, ValueError, TypeError, KeyError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is not a result of `persincent simulate`: {cause}") from None
