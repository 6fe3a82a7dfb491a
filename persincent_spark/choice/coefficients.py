"""Coefficients for `prepare`: of a fit, or estimated elsewhere."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from persincent_spark.choice import fit
from persincent_spark.choice.definitions import warn_of_changes
from persincent_spark.choice.model import CONSTANT, Model
from persincent_spark.choice.model_file import read_text
from persincent_spark.choice.observed import LARGEST
from persincent_spark.choice.record_stats import RecordStats
from persincent_spark.choice.sections import is_number
from persincent_spark.display import listed
from persincent_spark.documents import check_version, parse_json
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.errors import InputError, warn
from persincent_spark.spelling import argument, spell
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.sources import open_source
from persincent_spark.tables.typed import Columns, find_header, read_columns

# What Biogeme, Larch, mlogit and Apollo call a nest's parameter.
_NEST = re.compile(r"(?i)(^|[\W_])(mu|lambda|theta|iv|nest|logsum)($|[\W_\d])")
_PLAIN_ONLY = (
    "Only the plain multinomial logit is supported, and the other coefficients of a nested or "
    "mixed logit are not those of a plain one: run `estimate` on this model"
)
_NAMES = ("name", "term", "parameter", "variable")
_VALUES = ("value", "estimate", "coefficient", "coef", "x")


@dataclass(frozen=True)
class Coefficients:
    """The coefficients that `prepare` was given."""

    values: Mapping[str, float]  # by the model's names
    spare: tuple[str, ...]  # names in the fit that belong to none of the model's terms
    location: str | None

    def check(self, model: Model, stats: RecordStats) -> None:
        """Refuse coefficients that are not those of this model."""
        needed = sorted(stats.slots.values())
        terms = {term.name for term in model.terms}
        unused = sorted(name for name in set(self.values) - set(needed) if _term_of(name) in terms)
        # Other programs list a coefficient that was fixed at 0, such as the reference's constant.
        unused = [name for name in unused if self.values[name]]
        self._check_reference(model, unused)
        if absent := [name for name in needed if name not in self.values]:
            raise InputError(
                f"no coefficient is given for {listed(absent)}. "
                + (f"Unused: {listed(self.spare)}. " if self.spare else "")
                + "Estimate this model, or match the names in [fit_names]"
            )
        if self.spare:
            raise InputError(
                f"the model has no term for the coefficients {listed(self.spare)}: "
                f"add their terms, or match their names in [fit_names]. {_PLAIN_ONLY}"
            )
        # A fit may well know categories that these records lack.
        if unused:
            warn(f"no record uses the coefficients {listed(unused)}")

    def _check_reference(self, model: Model, unused: list[str]) -> None:
        """To ignore a coefficient of the reference would shift every utility against it."""
        for term in (term for term in model.terms if term.but):
            for name in unused:
                if _term_of(name) == term.name and name.endswith(f":{term.but}"):
                    key = "utility.constants" if term.name == CONSTANT else "its `alternatives`"
                    raise InputError(
                        f"the coefficient {name} is {self.values[name]:g}, but {term.but} is the "
                        "model's reference, which has none. Set utility.reference to the "
                        "alternative that the coefficients were estimated against; or, to give "
                        f"the term a coefficient for every alternative, list them all in {key}"
                    )


def _term_of(coefficient: str) -> str:
    return re.split(r"[:\[]", coefficient)[0]


def _spare(model: Model, values: Mapping[str, float]) -> tuple[str, ...]:
    """The names that belong to no term, and would have changed utilities. Nests are refused."""
    terms = {term.name for term in model.terms}
    spare = {name: value for name, value in values.items() if _term_of(name) not in terms}
    # A nest whose parameter is 1 is no nest.
    if nests := [
        name for name, value in spare.items() if _NEST.search(name) and value not in (0, 1)
    ]:
        raise InputError(
            f"the model has no term for the coefficients {listed(nests)}, which seem to be the "
            f"nesting parameters of a nested logit. {_PLAIN_ONLY}"
        )
    return tuple(name for name, value in spare.items() if value and not _NEST.search(name))


def _from_table(table: Any, what: str) -> tuple[dict[str, Any], str | None]:
    """A table of names and values, as R or pandas writes one."""
    options = FileOptions()
    with LocalEngine() as engine:
        source = open_source(table, options, engine)
        headers = list(source.headers)
        name = next(filter(None, (find_header(source, each) for each in _NAMES)), headers[0])
        value = next(filter(None, (find_header(source, each) for each in _VALUES)), None)
        if len(headers) < 2 or (value is None and len(headers) > 2):
            raise InputError(f"{what} needs the columns name and value, not {', '.join(headers)}")
        columns: Columns = {"name": (name, "text"), "value": (value or headers[1], "number")}
        rows = read_columns(source, columns, options).fetch().to_pylist()
    values: dict[str, Any] = {}
    for row in rows:
        if row["name"] in values:
            raise InputError(f"{what} gives the coefficient {row['name']} twice")
        values[row["name"]] = row["value"]
    return values, source.location


def _from_document(document: Any, what: str) -> Any:
    if not isinstance(document, Mapping):
        raise InputError(f"{what} must be a fit, or hold a value for each coefficient's name")
    if "format_version" in document:
        check_version(document["format_version"], what)
        if document.get("kind") != fit.KIND:
            raise InputError(f"{what} is not a fit: it holds {document.get('kind')}")
    if document.get("converged") is False:
        raise InputError(
            f"{what} has not converged: estimate again, with a larger {argument('max_passes')}"
        )
    inner = document.get("coefficients")
    return inner if isinstance(inner, Mapping) else document


def read_coefficients(model: Model, given: Any) -> Coefficients:
    """`given` is a `Fit`, a mapping, a JSON file or a table; or None, for the model's own."""
    location, what = None, "the fit"
    if given is None:
        if not model.coefficients:
            raise InputError(
                "there are no coefficients: run `estimate` and pass its fit with "
                f"{spell('fit')}, or write them under [coefficients] in the model"
            )
        given = model.coefficients
    elif isinstance(given, str | os.PathLike):
        what = os.fspath(given)
        if re.search(r"\.(csv|tsv|txt|dat|xlsx|parquet)(\.gz)?$", what.lower()):
            given, location = _from_table(what, what)
        else:
            text, location = read_text(what, "fit")
            try:
                given = parse_json(text)
            except ValueError as error:
                raise InputError(f"the fit {what} is not JSON: {error}") from None
    elif hasattr(given, "columns"):
        given, _ = _from_table(given, what)
    elif hasattr(given, "to_dict"):  # a Fit, or a pandas Series
        given = given.to_dict()
    values = _from_document(given, what)
    if isinstance(fitted := given.get("definitions"), Mapping):
        warn_of_changes(model, fitted)
    for name, value in values.items():
        if not is_number(value):
            raise InputError(f"the coefficient {name} in {what} is not a number: {value!r}")
        if abs(value) > LARGEST:
            raise InputError(f"the coefficient {name} in {what} exceeds {LARGEST:g} in size")
    # R calls a constant "(Intercept)".
    named = {str(n).replace("(Intercept):", f"{CONSTANT}:"): float(v) for n, v in values.items()}
    renamed = {ours: named[theirs] for ours, theirs in model.fit_names.items() if theirs in named}
    named = {n: v for n, v in named.items() if n not in model.fit_names.values()} | renamed
    return Coefficients(named, _spare(model, named), location)
