"""Which of a rule's charges fall on one option. It imports no library."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from persincent_spark.serving.rule import Rule
from persincent_spark.serving.scalars import filter_text, mix

REMEMBERED = 4096  # answers
Texts = tuple[str | None, ...]


class PassedFilters(NamedTuple):
    """The charges whose filters an option passes."""

    charges: list[tuple[int, str, float]]  # each one's number, measure, and price for a grid unit
    texts: tuple[str, ...]  # the option's values in `Rule.filtered`, as the rule spells them
    hashed: int  # of those filters
    most: float  # that the option may cost in the user's money, by their caps


class FilterMatcher:
    """Services ask for the same few values again and again, so it remembers its answers."""

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self.columns = [name for name in rule.filtered if name != "alternative"]
        # The charges' numbers, by their filter's columns and by each value of the first.
        self._by_filter: dict[tuple[str, ...], dict[str | None, list[int]]] = {}
        for at, charge in enumerate(rule.charges):
            values: list[Any] = next(iter(charge.where.values()), [None])
            for value in values:
                self._by_filter.setdefault(tuple(charge.where), {}).setdefault(value, []).append(at)
        self.passed = lru_cache(REMEMBERED)(self._passed)
        self.group = lru_cache(REMEMBERED)(self._group)

    def _group(self, text: str | None) -> str:
        return self._rule.spelt("group", filter_text(text))

    def _passed(self, alternative: str | None, values: Texts, is_implied: bool) -> PassedFilters:
        """`values` are those of `columns`. An option that `is_implied` is no row of the input."""
        rule = self._rule
        given = dict(zip(self.columns, values, strict=True)) | {"alternative": alternative}
        texts = {name: rule.spelt(name, filter_text(given[name])) for name in rule.filtered}
        found = []
        for names, by_value in self._by_filter.items():
            if is_implied and "alternative" not in names:
                continue
            for at in by_value.get(texts[names[0]] if names else None, ()):
                if all(texts[name] in named for name, named in rule.charges[at].where.items()):
                    found.append(at)
        charges = []
        for at in found:
            measure = rule.charges[at].measure
            charges.append(
                (at, measure, rule.charges[at].price * float(rule.unit_of(measure) or 1))
            )
        caps = [] if rule.most_cost is None else [rule.most_cost.charges[at] for at in found]
        return PassedFilters(
            charges=charges,
            texts=tuple(texts.values()),
            hashed=sum(mix(at + 1) for at in found if rule.charges[at].where),
            most=min((cap for cap in caps if cap is not None), default=math.inf),
        )


def as_text(value: object) -> str | None:
    """For a `FilterMatcher`, which would take 1, 1.0 and True for one value."""
    return value if type(value) is str else filter_text(value)


def value_on(given: Any, key: Any) -> Any:
    """Her value on the alternative `key`, in a column that may have one for each."""
    return given.get(key) if isinstance(given, Mapping) else given
