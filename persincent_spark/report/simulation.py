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

SAME_GAIN = 1e-6  # as a share
# What reading a file raises, if it is missing or has another shape than a simulation's.
_MALFORMED = (FileNotFoundError, ValueError, TypeError, AttributeError, OverflowError)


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
    perfect: SimulatedRule  # with perfect information
    rules: list[SimulatedRule]
    individuals: int
    is_drawn: bool  # whether its utilities were drawn, and not the input's
    scale: float | str | None
    true_scale: float | str | None
    round_to: float | None

    def is_of_other_input(self, run: Summary) -> bool:
        """Whether it was made on another input. The commands' fingerprints cover other columns."""
        if self.individuals != run.individuals:
            return True
        has_same_terms = Terms(round_to=self.round_to) == Terms.of(run.settings)
        if self.is_drawn or self.budget != run.budget or not has_same_terms:
            return False  # the gains may differ on the same input
        greedy = run.greedy or run
        return not math.isclose(self.perfect.welfare_gain, greedy.welfare_gain, rel_tol=SAME_GAIN)

    def caveats(self, run: Summary) -> list[str]:
        """What, beside the budget, sets its perfect information apart from the run."""
        said = []
        if self.is_of_other_input(run):
            said.append("It was made on another input than this run's.")
        if self.is_drawn:
            said.append("Its preferences were drawn anew.")
        if self.true_scale not in (None, self.scale):
            said.append(
                "Its offers took the unknown part of preferences to have a scale of "
                f"{_scale_text(self.scale)}, while the true one was {_scale_text(self.true_scale)}."
            )
        said += [
            f"It knew nothing of the run's {each.noun}." for each in constraints_of(run).effective
        ]
        if Terms.of(run.settings).describe():
            said.append("It did not have the run's terms.")
        return said


def _scale_text(scale: float | str | None) -> str:
    return f"each individual's {scale}" if isinstance(scale, str) else number(scale)


def _finite(value: Any) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number")
    return float(value)


def _scale(value: Any) -> float | str | None:
    """A scale may be the header of a column."""
    return value if value is None or isinstance(value, str) else _finite(value)


def _simulated_rule(rule: str | None, values: Mapping[str, Any]) -> SimulatedRule:
    with spelling(shell=False):  # a key of the file, not a flag
        rounds = require_count("rounds", values.get("rounds", 1))
    return SimulatedRule(
        rule=rule,
        rounds=rounds,
        proposed=_finite(values["proposed"]),
        accepted=_finite(values["accepted"]),
        spent=_finite(values["spent"]),
        welfare_gain=_finite(values["welfare_gain"]),
    )


def _simulation_file(values: Mapping[str, Any]) -> SimulationFile:
    kind = values.get("kind", "simulation")
    if kind != "simulation":
        raise ValueError(f"it holds a {kind}")
    check_version(values.get("format_version", 1), "it")
    rules = [_simulated_rule(str(each["rule"]), each) for each in values["rules"]]
    perfect = _simulated_rule(None, values["perfect_information"])
    settings = values["settings"]
    return SimulationFile(
        budget=_finite(values["budget"]),
        perfect=perfect,
        rules=rules,
        individuals=values["individuals"],
        is_drawn=values["utilities"] == "drawn",
        scale=_scale(settings["scale"]),
        true_scale=_scale(settings["true_scale"]),
        round_to=None if settings["round_to"] is None else _finite(settings["round_to"]),
    )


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
        return _simulation_file(given.to_dict() if hasattr(given, "to_dict") else given)
    except InputError as error:
        raise InputError(f"{name} cannot be read: {error}") from None
    except KeyError as error:
        cause = f"it lacks {error}"
    except _MALFORMED as error:
        cause = str(error)
    raise InputError(f"{name} is not a result of `persincent simulate`: {cause}")
