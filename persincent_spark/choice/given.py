"""The coefficients that `prepare` is given, and their errors: from a fit, or from elsewhere."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from persincent_spark.choice.fit import KIND, definitions
from persincent_spark.choice.model import (
    CONSTANT,
    NEST_PREFIX,
    ChoiceModel,
    check_nest_coefficient,
    is_number,
    term_of,
)
from persincent_spark.choice.model_file import read_text
from persincent_spark.choice.observed import LARGEST_VALUE
from persincent_spark.choice.terms import RecordStats
from persincent_spark.display import listed
from persincent_spark.documents import check_version, parse_json
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.errors import InputError, suggestion, warn
from persincent_spark.kernels.spectra import signed_eigh
from persincent_spark.spelling import argument, spell
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.sources import Source, open_source
from persincent_spark.tables.typed import Columns, find_header, read_columns

# What Biogeme, Larch, mlogit and Apollo call a nest's parameter.
_NEST = re.compile(r"(?i)(^|[\W_])(mu|lambda|theta|iv|nest|logsum)($|[\W_\d])")
_INVERSE = re.compile(r"\s*1\s*/\s*(.*?)\s*")  # as in "1 / MU"
_TABLE_FILE = re.compile(r"\.(csv|tsv|txt|dat|xlsx|parquet)(\.gz)?$")
_NAME_HEADERS = ("name", "term", "parameter", "variable")
_VALUE_HEADERS = ("value", "estimate", "coefficient", "coef", "x")
# As pandas, Biogeme, Apollo, Larch and R call them, with the robust ones first.
_ERROR_HEADERS = (
    *("robust_standard_error", "Robust std err.", "Rob. Std err", "Rob.std.err.", "Robust Std Err"),
    *(
        "Rob.s.e.",
        "standard_error",
        "s.e.",
        "se",
        "Std err",
        "Std err.",
        "Std.err.",
        "Std. Error",
        "std.error",
    ),
)
ROUNDED = 1e-6  # what rounding may do to a correlation, or to an eigenvalue of their matrix


def _warn_of_changes(model: ChoiceModel, fitted: Mapping[str, str]) -> None:
    """Only a warning, since other records may hold the same quantities under other names."""
    current = definitions(model)
    changes = [
        f"{key} was {fitted.get(key, 'not defined')} and is {current.get(key, 'not defined')}"
        for key in sorted({*current, *fitted})
        if str(fitted.get(key, "")).replace(" ", "") != current.get(key, "").replace(" ", "")
    ]
    if changes:
        warn(
            f"the model has changed since the fit: {'; '.join(changes[:5])}. "
            "Unless the terms still mean the same, estimate again"
        )


@dataclass(frozen=True)
class GivenCoefficients:
    """The coefficients that `prepare` was given."""

    values: Mapping[str, float]  # by the model's names
    spare: tuple[str, ...]  # names that belong to no term, and would have changed utilities
    location: str | None
    # With a covariance: independent changes of one standard deviation each, which make it up.
    factors: Sequence[Mapping[str, float]] | None
    errors: Mapping[str, float]  # the standard errors, as far as they are given

    def check(self, model: ChoiceModel, stats: RecordStats) -> None:
        """Refuse coefficients that are not those of this model."""
        needed = {each.name for each in stats.coefficients} | model.nests.keys()
        terms = {term.name for term in model.terms}
        # Other programs list a coefficient that was fixed at 0, such as the reference's constant.
        not_zero = {name for name, value in self.values.items() if value != 0}
        unused = sorted(name for name in not_zero - needed if term_of(name) in terms)
        self._check_reference(model, unused)
        absent = sorted(needed - self.values.keys())
        if absent:
            message = f"no coefficient is given for {listed(absent)}. "
            if self.spare:
                message += f"Unused: {listed(self.spare)}. "
            raise InputError(f"{message}Estimate this model, or match the names in [fit_names]")
        if self.spare:
            raise InputError(
                f"the model has no term for the coefficients {listed(self.spare)}: "
                "add their terms, or match their names in [fit_names]. A mixed logit is not "
                "supported: run `estimate` on this model"
            )
        # A fit may well know categories that these records lack.
        if unused:
            warn(f"no record uses the coefficients {listed(unused)}")

    def _check_reference(self, model: ChoiceModel, unused: list[str]) -> None:
        """To ignore a coefficient of the reference would shift every utility against it."""
        for term in model.terms:
            if not term.reference:
                continue
            for name in unused:
                if term_of(name) == term.name and name.endswith(f":{term.reference}"):
                    key = "utility.constants" if term.name == CONSTANT else "its `alternatives`"
                    raise InputError(
                        f"the coefficient {name} is {self.values[name]:g}, but {term.reference} is "
                        "the model's reference, which has none. Set utility.reference to the "
                        "alternative that the coefficients were estimated against; or, to give "
                        f"the term a coefficient for every alternative, list them all in {key}"
                    )


def read_coefficients(model: ChoiceModel, given: Any) -> GivenCoefficients:
    """`given` is a `Fit`, a mapping, a JSON file or a table; or None, for the model's own."""
    if given is None:
        if not model.coefficients and not model.fixed:
            raise InputError(
                "there are no coefficients: run `estimate` and pass its fit with "
                f"{spell('fit')}, or write them under [coefficients] in the model"
            )
        given = model.coefficients
        what = "[coefficients]"
    else:
        what = os.fspath(given) if isinstance(given, str | os.PathLike) else "the fit"
    document, location = _as_document(given, what)
    _check_document(document, what)
    if isinstance(document.get("definitions"), Mapping):
        _warn_of_changes(model, document["definitions"])
    is_fit = isinstance(document.get("coefficients"), Mapping)
    values = document["coefficients"] if is_fit else document
    for name, value in values.items():
        if not is_number(value):
            raise InputError(f"the coefficient {name} in {what} is not a number: {value!r}")
        if abs(value) > LARGEST_VALUE:
            raise InputError(f"the coefficient {name} in {what} exceeds {LARGEST_VALUE:g} in size")
    origins = _origins(model, values)
    named = _with_fixed(model, {name: each.value for name, each in origins.items()}, what)
    for nest in model.nests.keys() & named.keys():
        check_nest_coefficient(nest, named[nest], what)
    free = {name: each for name, each in origins.items() if name not in model.fixed}
    of_fit = document if is_fit else {}
    factors = None
    if of_fit.get("covariance") is not None:
        factors = _factors(_covariance(of_fit["covariance"], list(values), what), free, what)
    errors = _errors(of_fit, free, what)
    return GivenCoefficients(named, _spare(model, named), location, factors, errors)


def _as_document(given: Any, what: str) -> tuple[Any, str | None]:
    """What was given, in the shape of JSON; and its path in full, if it is a file."""
    if isinstance(given, str | os.PathLike):
        if _TABLE_FILE.search(what.lower()):
            return _read_table(what, what)
        text, location = read_text(what, "fit")
        try:
            return parse_json(text), location
        except ValueError as error:
            raise InputError(f"the fit {what} is not JSON: {error}") from None
    if hasattr(given, "columns"):
        return _read_table(given, what)
    if hasattr(given, "to_dict"):  # a Fit, or a pandas Series
        return given.to_dict(), None
    return given, None


def _read_table(table: Any, what: str) -> tuple[dict[str, Any], str | None]:
    """A table of names, values and maybe standard errors, as R or pandas writes one."""
    options = FileOptions()
    with LocalEngine() as engine:
        source = open_source(table, options, engine)
        headers = list(source.headers)
        value = _first_header(source, _VALUE_HEADERS)
        if len(headers) < 2 or (value is None and len(headers) > 2):
            raise InputError(f"{what} needs the columns name and value, not {', '.join(headers)}")
        columns: Columns = {
            "name": (_first_header(source, _NAME_HEADERS) or headers[0], "text"),
            "value": (value or headers[1], "number"),
        }
        if error := _first_header(source, _ERROR_HEADERS):
            columns = {**columns, "error": (error, "number")}
        rows = read_columns(source, columns, options).fetch().to_pylist()
    values: dict[str, Any] = {}
    for row in rows:
        if row["name"] is None:
            raise InputError(f"{what} has a row with no name in the column {columns['name'][0]}")
        if row["value"] is None:
            raise InputError(f"the coefficient {row['name']} in {what} is empty or not a number")
        if row["name"] in values:
            raise InputError(f"{what} gives the coefficient {row['name']} twice")
        values[row["name"]] = row["value"]
    errors = {row["name"]: row["error"] for row in rows if is_number(row.get("error"))}
    return {"coefficients": values, "standard_errors": errors}, source.location


def _first_header(source: Source, names: Sequence[str]) -> str | None:
    for name in names:
        header = find_header(source, name)
        if header is not None:
            return header
    return None


def _check_document(document: Any, what: str) -> None:
    if not isinstance(document, Mapping):
        raise InputError(f"{what} must be a fit, or hold a value for each coefficient's name")
    if "format_version" in document:
        check_version(document["format_version"], what)
        if document.get("kind") != KIND:
            raise InputError(f"{what} is not a fit: it holds {document.get('kind')}")
    if document.get("converged") is False:
        raise InputError(
            f"{what} has not converged: estimate again, with a larger {argument('max_passes')}"
        )


class _Origin(NamedTuple):
    """Where one of the model's coefficients comes from."""

    name: Any  # in what was given
    value: float
    slope: float  # of the value, by the given one


def _origins(model: ChoiceModel, values: Mapping[Any, Any]) -> dict[str, _Origin]:
    """By the model's names. R's name for a constant, "(Intercept)", is in no `[fit_names]`."""
    given = {
        str(name).replace("(Intercept):", f"{CONSTANT}:"): _Origin(name, float(value), 1.0)
        for name, value in values.items()
    }
    renamed = {}
    used = set()
    for ours, theirs in model.fit_names.items():
        inverse = _INVERSE.fullmatch(theirs)
        if theirs in given:
            renamed[ours] = given[theirs]
            used.add(theirs)
        elif inverse and inverse[1] in given:
            name, value, _ = given[inverse[1]]
            if abs(value) < 1 / LARGEST_VALUE:
                raise InputError(f"the coefficient {name} is {value:g}, and has no inverse")
            renamed[ours] = _Origin(name, 1 / value, -1 / value**2)
            used.add(inverse[1])
    return {name: each for name, each in given.items() if name not in used} | renamed


def _with_fixed(model: ChoiceModel, values: Mapping[str, float], what: str) -> dict[str, float]:
    """The other coefficients were estimated beside the given value, so it must be the fixed one."""
    for name, value in model.fixed.items():
        if name in values and abs(values[name] - value) > ROUNDED * abs(value):
            raise InputError(
                f"the coefficient {name} is {values[name]:g} in {what}, and {value:g} in [fixed]: "
                "estimate again, or take it out of [fixed]"
            )
    return {**values, **model.fixed}


def _errors(fit: Mapping[str, Any], origins: Mapping[str, _Origin], what: str) -> dict[str, float]:
    """The robust standard errors, or else the plain ones."""
    given = fit.get("robust_standard_errors") or fit.get("standard_errors") or {}
    if not isinstance(given, Mapping):
        raise InputError(f"the standard errors in {what} must be given by name")
    for name in given:
        if not is_number(given[name]) or given[name] < 0:
            raise InputError(f"the standard error of {name} in {what} is negative or no number")
    known = {name: each for name, each in origins.items() if each.name in given}
    return {name: abs(each.slope) * float(given[each.name]) for name, each in known.items()}


def _covariance(given: Any, names: list[Any], what: str) -> Mapping[Any, Mapping[Any, float]]:
    """By two names, from that form or from rows in the order of the coefficients' `names`."""
    if isinstance(given, list) and all(isinstance(row, list) for row in given):
        if {len(given), *map(len, given)} != {len(names)}:
            raise InputError(f"the covariance in {what} needs {len(names)} rows and columns")
        rows = [dict(zip(names, row, strict=True)) for row in given]
        given = dict(zip(names, rows, strict=True))
    if not isinstance(given, Mapping):
        raise InputError(f"the covariance in {what} must have a row for each coefficient's name")
    for name, row in given.items():
        if name not in names:
            hint = suggestion(str(name), list(map(str, names)))
            raise InputError(f"the covariance in {what} names {name}, which has no value{hint}")
        for other in given:
            value = row.get(other) if isinstance(row, Mapping) else None
            if value is None or not is_number(value) or abs(value) > LARGEST_VALUE:
                raise InputError(f"the covariance in {what} has no number for {name} and {other}")
    return given


def _factors(
    covariance: Mapping[Any, Mapping[Any, float]], origins: Mapping[str, _Origin], what: str
) -> list[dict[str, float]]:
    """A coefficient that the covariance leaves out counts as fixed, as other programs have it."""
    known = {name: each for name, each in sorted(origins.items()) if each.name in covariance}
    given = [each.name for each in known.values()]
    rows = [[covariance[row][column] for column in given] for row in given]
    matrix = np.array(rows, dtype=np.float64)
    if not matrix.any():
        return []

    def refusal(problem: str, which: Any) -> InputError:
        names = listed([given[at] for at in np.flatnonzero(which)], 12)
        return InputError(f"the covariance in {what} is not {problem}, in {names}")

    variance = np.diag(matrix)
    is_impossible = (variance <= 0) & matrix.any(axis=1)
    if is_impossible.any():
        raise refusal("positive", is_impossible)
    spread = np.sqrt(np.where(variance > 0, variance, 1.0))
    correlation = matrix / spread / spread[:, None]
    is_lopsided = (np.abs(correlation - correlation.T) > ROUNDED).any(axis=1)
    if is_lopsided.any():
        raise refusal("symmetric", is_lopsided)
    values, vectors = signed_eigh(correlation)
    if values[0] < -ROUNDED:
        raise refusal("positive", np.abs(vectors[:, 0]) > np.abs(vectors[:, 0]).max() / 10)
    slopes = np.array([each.slope for each in known.values()])
    kept = values > ROUNDED**2
    changes = (vectors[:, kept] * np.sqrt(values[kept])).T * spread * slopes * (variance > 0)
    return [dict(zip(known, change.tolist(), strict=True)) for change in changes]


def _spare(model: ChoiceModel, values: Mapping[str, float]) -> tuple[str, ...]:
    """The names that belong to no term, and would have changed utilities."""
    terms = {term.name for term in model.terms}
    spare = [name for name, value in values.items() if term_of(name) not in terms and value != 0]
    spare = [name for name in spare if name not in model.nests]
    # A nest whose parameter is 1 is no nest.
    nests = [name for name in spare if _NEST.search(name) and values[name] != 1]
    if nests:
        raise InputError(
            f"the model has no term for the coefficients {listed(nests)}, which seem to be the "
            "nesting parameters of a nested logit. List each nest's alternatives under [nests], "
            f'and match the names in [fit_names], as in "{NEST_PREFIX}road" = "LAMBDA" or, for '
            'Biogeme, "1 / MU"'
        )
    return tuple(name for name in spare if not _NEST.search(name))
