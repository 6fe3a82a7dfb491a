"""A fitted logit and its file, and the coefficients that `prepare` takes from it or elsewhere."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from persincent_spark.choice.model import CONSTANT, ChoiceModel, is_number, read_text
from persincent_spark.choice.observed import LARGEST_VALUE
from persincent_spark.choice.terms import RecordStats
from persincent_spark.display import Block, Printable, TextTable, listed, number, to_pandas
from persincent_spark.documents import check_version, parse_json, with_checksum
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.errors import InputError, warn
from persincent_spark.spelling import argument, spell
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import FORMAT_VERSION, publish_json, to_json
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.sources import Source, open_source
from persincent_spark.tables.typed import Columns, find_header, read_columns

if TYPE_CHECKING:
    import pandas

KIND = "fit"
# What Biogeme, Larch, mlogit and Apollo call a nest's parameter.
_NEST = re.compile(r"(?i)(^|[\W_])(mu|lambda|theta|iv|nest|logsum)($|[\W_\d])")
_PLAIN_ONLY = (
    "Only the plain multinomial logit is supported, and the other coefficients of a nested or "
    "mixed logit are not those of a plain one: run `estimate` on this model"
)
_TABLE_FILE = re.compile(r"\.(csv|tsv|txt|dat|xlsx|parquet)(\.gz)?$")
_NAME_HEADERS = ("name", "term", "parameter", "variable")
_VALUE_HEADERS = ("value", "estimate", "coefficient", "coef", "x")


@dataclass(frozen=True, kw_only=True, repr=False)
class Fit(Printable):
    """A fitted logit model.

    Attributes:
        coefficients, standard_errors, robust_standard_errors: By coefficient name.
        log_likelihood, null_log_likelihood, rho_squared: The null model has equal shares.
        converged, passes: Whether Newton's method ended at the maximum, and after how many passes.
        individuals, people, rejected: Valid records, their total weight, and records left out.
        observed_shares, predicted_shares: By alternative.
        scale: The money that a unit of utility is worth, if the model has `[money]`.
        value_of_time: In money per hour, if the model names travel time. Where individuals have
            their own scales, it is the median of their own values, weighted as the records are.
        scale_range, value_of_time_range: The least and the largest of the individuals' own, where
            they have their own scales; else None.
    """

    coefficients: Mapping[str, float]
    standard_errors: Mapping[str, float]  # classical, with weights scaled to a mean of 1
    robust_standard_errors: Mapping[str, float]
    log_likelihood: float  # weighted as the records are
    null_log_likelihood: float  # with all available alternatives equally likely
    rho_squared: float
    converged: bool
    passes: int
    individuals: int
    people: float  # `individuals`, weighted
    rejected: int
    observed_shares: Mapping[str, float]
    predicted_shares: Mapping[str, float]
    scale: float | None  # the money that a unit of utility is worth
    value_of_time: float | None  # money per hour
    scale_range: tuple[float, float] | None = None
    value_of_time_range: tuple[float, float] | None = None
    money_unit: str | None
    definitions: Mapping[str, str]  # the expressions behind the terms
    model: str | None  # where the model and the records were, unless in memory
    data: str | None
    engine: str

    def to_dict(self) -> dict[str, Any]:
        """The content of the fit's JSON file."""
        values = {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in asdict(self).items()
        }
        return with_checksum({"format_version": FORMAT_VERSION, "kind": KIND, **values})

    def to_bytes(self) -> bytes:
        """The fit's JSON file."""
        return to_json(self.to_dict()).encode() + b"\n"

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the JSON file that `prepare` takes."""
        publish_json(path, self.to_dict(), overwrite, self.model, self.data)

    def to_frame(self) -> "pandas.DataFrame":
        """One row per coefficient: `name`, `value`, `standard_error`, `robust_standard_error`."""
        return to_pandas(
            {
                "name": name,
                "value": value,
                "standard_error": self.standard_errors[name],
                "robust_standard_error": self.robust_standard_errors[name],
            }
            for name, value in self.coefficients.items()
        )

    def _in_money(self) -> list[tuple[str, str]]:
        """The printed rows of the scale and of the value of time."""
        unit = self.money_unit
        rows = []

        def span(ends: tuple[float, float]) -> str:
            return f"{number(ends[0])} to {number(ends[1], unit)}"

        if self.scale_range is not None:
            rows.append(("worth of a unit of utility, range", span(self.scale_range)))
        elif self.scale is not None:
            rows.append(("worth of a unit of utility", number(self.scale, unit)))
        if self.value_of_time_range is not None:
            rows.append(("value of time, median", f"{number(self.value_of_time, unit)} an hour"))
            rows.append(("value of time, range", f"{span(self.value_of_time_range)} an hour"))
        elif self.value_of_time is not None:
            rows.append(("value of time", f"{number(self.value_of_time, unit)} an hour"))
        return rows

    def _blocks(self) -> list[Block]:
        state = "converged" if self.converged else "NOT converged"
        people = f" ({number(self.people)} people)" if self.people != self.individuals else ""
        title = (
            f"Multinomial logit of {self.individuals:,} individuals{people}: {state} after "
            f"{self.passes} passes, on the {self.engine} engine."
        )
        coefficients = []
        for name, value in self.coefficients.items():
            error, robust = self.standard_errors[name], self.robust_standard_errors[name]
            ratio = f"{value / robust:.1f}" if robust else ""
            coefficients.append((name, f"{value:#.6g}", f"{error:#.4g}", f"{robust:#.4g}", ratio))
        statistics = [
            ("log-likelihood", f"{self.log_likelihood:,.3f}"),
            ("at equal shares", f"{self.null_log_likelihood:,.3f}"),
            ("rho squared", f"{self.rho_squared:.4f}"),
        ]
        statistics += self._in_money()
        shares = [
            (name, f"{share:.2%}", f"{self.predicted_shares[name]:.2%}")
            for name, share in self.observed_shares.items()
        ]
        return [
            title,
            TextTable(
                coefficients, ("coefficient", "estimate", "std. error", "robust", "robust t")
            ),
            TextTable(statistics),
            TextTable(shares, ("share", "observed", "predicted")),
        ]


def definitions(model: ChoiceModel) -> dict[str, str]:
    """What the terms mean: their formulas, and the attributes and columns that those rest on."""
    found = {}
    for term in model.terms:
        found[f"terms.{term.name}"] = term.value.text
        if term.categories:
            found[f"terms.{term.name}.categories"] = term.categories.text
    pending = list(found.values())
    while pending:
        text = pending.pop()
        words, in_backticks = re.findall(r"\w+", text), re.findall(r"`([^`]+)`", text)
        for name in (text, *words, *in_backticks):
            for formula in model.definitions_of(name):
                if formula.where not in found:
                    found[formula.where] = formula.text
                    pending.append(formula.text)
    for term in model.terms:
        if term.alternatives:
            found[f"terms.{term.name}.alternatives"] = ", ".join(sorted(term.alternatives))
    if model.money.unit:
        found["money.unit"] = model.money.unit
    return dict(sorted(found.items()))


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

    def check(self, model: ChoiceModel, stats: RecordStats) -> None:
        """Refuse coefficients that are not those of this model."""
        needed = {each.name for each in stats.coefficients}
        terms = {term.name for term in model.terms}
        # Other programs list a coefficient that was fixed at 0, such as the reference's constant.
        not_zero = {name for name, value in self.values.items() if value != 0}
        unused = sorted(name for name in not_zero - needed if _term_of(name) in terms)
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
                f"add their terms, or match their names in [fit_names]. {_PLAIN_ONLY}"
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
                if _term_of(name) == term.name and name.endswith(f":{term.reference}"):
                    key = "utility.constants" if term.name == CONSTANT else "its `alternatives`"
                    raise InputError(
                        f"the coefficient {name} is {self.values[name]:g}, but {term.reference} is "
                        "the model's reference, which has none. Set utility.reference to the "
                        "alternative that the coefficients were estimated against; or, to give "
                        f"the term a coefficient for every alternative, list them all in {key}"
                    )


def _term_of(coefficient: str) -> str:
    return re.split(r"[:\[]", coefficient)[0]


def read_coefficients(model: ChoiceModel, given: Any) -> GivenCoefficients:
    """`given` is a `Fit`, a mapping, a JSON file or a table; or None, for the model's own."""
    if given is None:
        if not model.coefficients:
            raise InputError(
                "there are no coefficients: run `estimate` and pass its fit with "
                f"{spell('fit')}, or write them under [coefficients] in the model"
            )
        given = model.coefficients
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
    named = _by_model_names(model, values)
    return GivenCoefficients(named, _spare(model, named), location)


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
    """A table of names and values, as R or pandas writes one."""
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
        rows = read_columns(source, columns, options).fetch().to_pylist()
    values: dict[str, Any] = {}
    for row in rows:
        if row["name"] in values:
            raise InputError(f"{what} gives the coefficient {row['name']} twice")
        values[row["name"]] = row["value"]
    return values, source.location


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


def _by_model_names(model: ChoiceModel, values: Mapping[Any, Any]) -> dict[str, float]:
    """Renamed as `[fit_names]` says. R's name for a constant, "(Intercept)", needs no entry."""
    given = {
        str(name).replace("(Intercept):", f"{CONSTANT}:"): float(value)
        for name, value in values.items()
    }
    named = {name: value for name, value in given.items() if name not in model.fit_names.values()}
    for ours, theirs in model.fit_names.items():
        if theirs in given:
            named[ours] = given[theirs]
    return named


def _spare(model: ChoiceModel, values: Mapping[str, float]) -> tuple[str, ...]:
    """The names that belong to no term, and would have changed utilities. Nests are refused."""
    terms = {term.name for term in model.terms}
    spare = [name for name, value in values.items() if _term_of(name) not in terms and value != 0]
    # A nest whose parameter is 1 is no nest.
    nests = [name for name in spare if _NEST.search(name) and values[name] != 1]
    if nests:
        raise InputError(
            f"the model has no term for the coefficients {listed(nests)}, which seem to be the "
            f"nesting parameters of a nested logit. {_PLAIN_ONLY}"
        )
    return tuple(name for name in spare if not _NEST.search(name))
