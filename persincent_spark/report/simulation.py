"""Reading what `simulate` found, for the table on imperfect information."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from persincent_spark.allocation.summary import Summary, constraints_of
from persincent_spark.allocation.terms import Terms
from persincent_spark.display import number
from persincent_spark.documents import check_version, parse_json
from persincent_spark.engines.base import Engine
from persincent_spark.errors import InputError, require_count
from persincent_spark.spelling import spelling


@dataclass(frozen=True)
class SimulatedRule:
    """One row of the simulation's table."""

    rule: str | None  # None for perfect information
    rounds: int
    proposed: float
    accepted: float
    spent: float
    welfare_gain: float


@dataclass(frozen=True)
class SimulationFile:
    """What the page needs of a simulation."""

    budget: float
    rows: list[SimulatedRule]  # perfect information comes first
    individuals: int
    drawn: bool
    settings: Mapping[str, Any]

    def is_of_other_input(self, run: Summary) -> bool:
        """Whether it was made on another input. The commands' fingerprints cover other columns."""
        if self.individuals != run.individuals:
            return True
        same = (self.budget, Terms(round_to=self.settings["round_to"])) == (
            run.budget,
            Terms.of(run.settings),
        )
        gains = self.rows[0].welfare_gain, (run.greedy or run).welfare_gain
        return same and not self.drawn and not math.isclose(*gains, rel_tol=1e-6)

    def caveats(self, run: Summary) -> list[str]:
        """What, beside the budget, sets its perfect information apart from the run."""
        scale, true = self.settings["scale"], self.settings["true_scale"]
        said = []
        if self.is_of_other_input(run):
            said.append("It was made on another input than this run's.")
        if self.drawn:
            said.append("Its preferences were drawn anew.")
        if true not in (None, scale):
            said.append(
                "Its offers took the unknown part of preferences to have a scale of "
                f"{_shown(scale)}, while the true one was {_shown(true)}."
            )
        said += [
            f"It knew nothing of the run's {each.noun}." for each in constraints_of(run).effective
        ]
        if Terms.of(run.settings).describe():
            said.append("It did not have the run's terms.")
        return said


def _shown(scale: float | str | None) -> str:
    return f"each individual's {scale}" if isinstance(scale, str) else number(scale)


def _finite(value: Any) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number")
    return float(value)


def _setting(key: str, value: Any) -> float | str | None:
    """A scale may be the header of a column."""
    is_header = isinstance(value, str) and key != "round_to"
    return value if value is None or is_header else _finite(value)


def _played(rule: str | None, values: Mapping[str, Any]) -> SimulatedRule:
    totals = (_finite(values[key]) for key in ("proposed", "accepted", "spent", "welfare_gain"))
    with spelling(shell=False):  # a key of the file, not a flag
        return SimulatedRule(rule, require_count("rounds", values.get("rounds", 1)), *totals)


def read_simulation(given: Any, engine: Engine) -> SimulationFile:
    """From the path of `simulate --out`, from what `simulate` returns, or from its JSON."""
    name = "the simulation"
    try:
        if isinstance(given, str | os.PathLike):
            store, name = engine.locate(os.fspath(given))
            entry = store.entry(name)
            if entry is None or entry.is_folder:
                raise FileNotFoundError("there is no such file")
            given = parse_json(store.read(name))
        values = given.to_dict() if hasattr(given, "to_dict") else given
        version, kind = values.get("format_version", 1), values.get("kind", "simulation")
        if kind != "simulation":
            raise ValueError(f"it holds a {kind}")
        check_version(version, "it")
        rules = [_played(str(each["rule"]), each) for each in values["rules"]]
        perfect = _played(None, values["perfect_information"])
        settings = {key: values["settings"][key] for key in ("scale", "true_scale", "round_to")}
        return SimulationFile(
            _finite(values["budget"]),
            [perfect, *rules],
            values["individuals"],
            values["utilities"] == "drawn",
            {key: _setting(key, value) for key, value in settings.items()},
        )
    except InputError as error:
        raise InputError(f"{name} cannot be read: {error}") from None
    except (
        FileNotFoundError,
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        OverflowError,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is not a result of `persincent simulate`: {cause}") from None
