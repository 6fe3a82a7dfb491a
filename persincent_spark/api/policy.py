"""`Policy` and `Pacer`, for a service that decides one individual at a time.

Loading one and choosing with it import neither NumPy, Arrow, pandas nor Spark.
"""

import math
import os
import re
import threading
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from fractions import Fraction
from typing import Any, TypeVar

from persincent_spark.documents import check_version, parse_json, typed, with_checksum
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import DataFrame, TableLike
from persincent_spark.errors import InputError, require_count, require_number
from persincent_spark.options import method_takes
from persincent_spark.serving.rule import Offered, Rule
from persincent_spark.tables.options import InputTable, TableOptions
from persincent_spark.version import __version__

T = TypeVar("T")
PathLike = str | os.PathLike[str]
# Of both kinds of file. Version 1 lacks `mixed` ids, `most_cost` and empty values in filters.
FORMAT_VERSION = 2
STEP = 2.0  # over the square root of budget × typical cost: the step for a unit of money
WIDEST = math.log(1000)  # a pacer's price stays within this factor of the policy's
_URI = r"[A-Za-z][A-Za-z0-9+.-]+:/"


@dataclass(frozen=True)
class ApplyArguments(TableOptions, EngineOptions, InputTable):
    """The arguments of `Policy.apply`."""


class Policy:
    """A run's prices as a rule. From `Run.policy` or `Policy.load`. Threads may share one."""

    def __init__(self, rule: Rule) -> None:
        self._rule = rule

    @property
    def columns(self) -> list[str]:
        """The keywords that `choose` needs: `group`, and the columns that the limits name."""
        return list(self._rule.columns)

    def choose(self, individual: object, options: Offered, /, **columns: Any) -> Any:
        """The name of the alternative to offer her, or "none" (the control's, if the run has one).

        Args:
            individual: Her id, which draws the hold-out and decides ties.
            options: For each alternative, its cost and its benefit. If the run had `redemption`,
                its face value, its benefit and its chance of being used.
            columns: Her value for each of `Policy.columns`, or a dict of values by alternative.
        """
        return self._rule.decide(individual, options, columns).key

    @method_takes(ApplyArguments)
    def apply(self, table: TableLike, **keywords: Any) -> DataFrame:
        """`choose` for everyone in a table, on either engine, in the columns of `Run.allocation`.

        The table is read as the run's was, unless keywords, those of `solve`, say otherwise.
        """
        from persincent_spark.serving.batches import apply_rule

        return apply_rule(self._rule, table, keywords)

    def paced(self, budget: float, arrivals: int) -> "Pacer":
        """A pacer that spreads `budget` over about this many `arrivals`, and never passes it."""
        budget = require_number("budget", budget)
        arrivals = require_count("arrivals", arrivals, least=1)
        return Pacer(self, _Pace(budget, arrivals))

    def to_dict(self) -> dict[str, Any]:
        """The content of its file."""
        return _document("policy", asdict(self._rule))

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Policy":
        """The policy that `to_dict` gave."""
        return _policy(values, "the dict")

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write it as a JSON file."""
        _write(path, self.to_dict(), overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Policy":
        """Open a saved policy."""
        return _policy(_read(path), os.fspath(path))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Policy) and self._rule == other._rule

    def __hash__(self) -> int:
        return hash(self._rule.price)

    def __repr__(self) -> str:
        price = self._rule.price
        marginal = 1 / price.efficiency if price.efficiency else None
        return (
            f"Policy(marginal_price={marginal}, tied_share={price.share}, columns={self.columns})"
        )


def rule_in(policy: Policy) -> Rule:
    """What a policy holds, for the package's own use."""
    return policy._rule


def _policy(values: Any, name: str) -> Policy:
    return _parsed(values, "policy", name, lambda each: Policy(typed(Rule, each)))


@dataclass(frozen=True)
class _Pace:
    """A pacer's state."""

    budget: float
    arrivals: int
    arrived: int = 0
    spent: int = 0  # in the rule's money units
    log_factor: float = 0.0  # on the efficiency


class Pacer:
    """A policy whose price follows the spend. From `Policy.paced` or `Pacer.load`.

    After each arrival, the least efficiency that it buys rises if she cost more than the money
    left for each arrival left, and falls if less. That is dual mirror descent (Balseiro, Lu and
    Mirrokni, arXiv 2011.10124). Threads may share one pacer; processes may not.
    """

    def __init__(self, policy: Policy, pace: _Pace) -> None:
        rule = policy._rule
        self._policy = policy
        self._rule = rule
        self._pace = pace
        self._lock = threading.Lock()
        self._saving = threading.Lock()  # its own, so that `choose` never waits for a disk
        self._most = math.floor(Fraction(repr(pace.budget)) / rule.money_unit)
        # A run that had money to spare has no price to start from.
        self._start = rule.price.efficiency or rule.typical_efficiency / 2
        rate = pace.budget / pace.arrivals
        self._step = STEP / (math.sqrt(pace.budget * max(rule.typical_cost, rate)) or 1.0)

    @property
    def columns(self) -> list[str]:
        """As `Policy.columns`."""
        return self._policy.columns

    @property
    def spent(self) -> float:
        """The cost of the offers so far. With redemption, it is their face value."""
        return float(self._pace.spent * self._rule.money_unit)

    @property
    def arrived(self) -> int:
        """How many individuals it has decided."""
        return self._pace.arrived

    def choose(self, individual: object, options: Offered, /, **columns: Any) -> Any:
        """As `Policy.choose`, among the options that the money left can pay. Each call counts."""
        rule = self._rule
        with self._lock:
            pace = self._pace
            raised = self._start * math.exp(pace.log_factor) - rule.price.efficiency
            left = self._most - pace.spent
            chosen = rule.decide(individual, options, columns, raised, left)
            cost = chosen.cost + chosen.if_redeemed
            excess = cost - left / max(pace.arrivals - pace.arrived, 1)
            moved = pace.log_factor + self._step * excess * 10.0**-rule.money_decimals
            self._pace = replace(
                pace,
                arrived=pace.arrived + 1,
                spent=pace.spent + cost,
                log_factor=min(max(moved, -WIDEST), WIDEST),
            )
        return chosen.key

    def to_dict(self) -> dict[str, Any]:
        """Its policy and its state: the content of its file."""
        state = asdict(self._pace)
        state["spent"] = str(state["spent"])  # too long for some readers of JSON
        return _document("pacer", state | {"policy": self._policy.to_dict()})

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Pacer":
        """A pacer that goes on from where `to_dict` was called."""
        return _parsed(values, "pacer", "the dict", _pacer)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write its policy and its state as a JSON file, whole or not at all.

        Threads take turns, so a file never goes back to an earlier state.
        """
        with self._saving:
            _write(path, self.to_dict(), overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Pacer":
        """A pacer that goes on from where one was saved."""
        return _parsed(_read(path), "pacer", os.fspath(path), _pacer)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pacer, (self._policy, self._pace)

    def __repr__(self) -> str:
        pace = self._pace
        return (
            f"Pacer(budget={pace.budget}, spent={self.spent}, arrivals={pace.arrivals}, "
            f"arrived={pace.arrived})"
        )


def _pacer(values: dict[str, Any]) -> Pacer:
    state = {each.name: values[each.name] for each in fields(_Pace)}
    pace = typed(_Pace, state | {"spent": 0})
    pace = replace(pace, spent=int(typed(str, state["spent"], "spent")))
    if pace.budget < 0 or pace.arrivals < 1 or pace.arrived < 0 or abs(pace.log_factor) > WIDEST:
        raise ValueError("its state is out of range")
    pacer = Pacer(_policy(values["policy"], "its policy"), pace)
    if pace.spent > pacer._most:
        raise ValueError("it has spent more than its budget")
    return pacer


def _document(kind: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """`values`, under the keys that both kinds of file have."""
    about = {"format_version": FORMAT_VERSION, "kind": kind, "package_version": __version__}
    return with_checksum({**about, **values})


def _parsed(values: Any, kind: str, name: str, make: Callable[[dict[str, Any]], T]) -> T:
    """What `make` gives for a document of this kind. `name` is for messages."""
    found = values.get("kind") if isinstance(values, dict) else None
    if not found:
        raise InputError(f"{name} is not a {kind}")
    if found != kind:
        raise InputError(f"{name} is not a {kind}: its kind is {found}")
    check_version(values.get("format_version"), name, FORMAT_VERSION)
    try:
        return make(values)
    except KeyError as key:
        raise InputError(f"{name} is a damaged {kind}: it lacks {key}") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is a damaged {kind}: {error}") from None


def _read(path: PathLike) -> Any:
    """The file's document. Only a remote one needs a library."""
    path = os.fspath(path)
    try:
        if re.match(_URI, path):
            from persincent_spark.storage.files import locate

            store, located = locate(path)
            return parse_json(store.read(located))
        with open(os.path.expanduser(path), "rb") as file:
            return parse_json(file.read())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except ValueError as error:
        raise InputError(f"{path} is not JSON: {error}") from None


def _write(path: PathLike, values: Mapping[str, Any], overwrite: bool) -> None:
    """Write the file whole, or not at all."""
    from persincent_spark.storage.publish import publish_json

    publish_json(path, values, overwrite)
