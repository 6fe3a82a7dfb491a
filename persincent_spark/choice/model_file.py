"""Reading and checking a model file."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from persincent_spark.choice.model import (
    CONSTANT,
    GIVE_A_CHOICE,
    NEST_PREFIX,
    PER_HOUR,
    Alternative,
    ChoiceModel,
    DataSection,
    Formula,
    JoinSection,
    MoneySection,
    SocialSection,
    Term,
    check_nest_coefficient,
    is_number,
    term_of,
)
from persincent_spark.choice.options import ModelLike
from persincent_spark.choice.published import EMISSION_FACTORS
from persincent_spark.documents import check_version, parse_toml
from persincent_spark.errors import InputError, suggestion
from persincent_spark.spelling import spelling
from persincent_spark.storage.files import PathLike, is_remote, locate
from persincent_spark.storage.publish import FORMAT_VERSION
from persincent_spark.tables.options import FileOptions

_TOP_KEYS = (
    *("format_version", "data", "join", "columns", "alternatives", "utility", "money", "social"),
    *("nests", "fixed", "coefficients", "fit_names"),
)
_TERM_KINDS = ("generic", "by_alternative", "individual")
_NOT_RELATIVE = re.compile(r"[A-Za-z][\w+.-]+:|[~/]")  # a scheme, a home folder or the root


class _TomlTable:
    """Each getter checks the value's type, and names the key in its error."""

    def __init__(self, values: Any, name: str = "") -> None:
        if not isinstance(values, Mapping):
            raise InputError(f"{name} must be a table, not {values!r}")
        self.values = values
        self.name = name

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def where(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def wrong(self, key: str, expected: str) -> InputError:
        return InputError(f"{self.where(key)} must be {expected}, not {self.values.get(key)!r}")

    def allow_only(self, *known: str) -> None:
        for key in self:
            if key not in known:
                hint = suggestion(str(key), known) or f"; the keys are {', '.join(known)}"
                raise InputError(f"unknown key {self.where(key)}{hint}")

    def allow_one_of(self, *rivals: str) -> None:
        if len(self.values.keys() & rivals) > 1:
            names = f"{', '.join(rivals[:-1])} and {rivals[-1]}"
            raise InputError(f"[{self.name}] takes only one of {names}")

    def table(self, key: str) -> "_TomlTable":
        return _TomlTable(self.values.get(key, {}), self.where(key))

    def text(self, key: str) -> str | None:
        value = self.values.get(key)
        if value is not None and not (isinstance(value, str) and value):
            raise self.wrong(key, "text")
        return value

    def number(self, key: str) -> float:
        if not is_number(self.values[key]):
            raise self.wrong(key, "a number")
        return float(self.values[key])

    def positive(self, key: str) -> float | None:
        value = self.values.get(key)
        if value is None:
            return None
        if not (is_number(value) and value > 0):
            raise self.wrong(key, "a positive number")
        return float(value)

    def flag(self, key: str) -> bool:
        value = self.values.get(key, False)
        if not isinstance(value, bool):
            raise self.wrong(key, "true or false")
        return value

    def codes(self, key: str) -> tuple[Any, ...]:
        """One number or text, or a list of them."""
        value = self.values.get(key, [])
        codes = tuple(value) if isinstance(value, list | tuple) else (value,)
        if not all(isinstance(code, str) or is_number(code) for code in codes):
            raise self.wrong(key, "a number, text, or a list of them")
        return codes

    def names(self, key: str) -> tuple[str, ...]:
        """Codes as text, each once."""
        return tuple(dict.fromkeys(map(str, self.codes(key))))

    def formula(self, key: str) -> Formula | None:
        value = self.values.get(key)
        if value is None:
            return None
        if not isinstance(value, str | int | float):
            raise self.wrong(key, "an expression in quotes, or a number")
        return Formula(str(value), self.where(key))

    def formulas(self, apart_from: Sequence[str] = ()) -> dict[str, Formula]:
        found = {key: self.formula(key) for key in self if key not in apart_from}
        return {key: formula for key, formula in found.items() if formula}


def read_text(path: PathLike, what: str) -> tuple[str, str]:
    """A small file's text, and its path in full."""
    store, located = locate(os.fspath(path))
    try:
        return store.read(located).decode("utf-8-sig"), located
    except OSError as error:
        raise InputError(f"cannot read the {what} {located}: {error.strerror or error}") from None
    except UnicodeDecodeError:
        raise InputError(f"the {what} {located} is not text in UTF-8") from None


def read_model(source: ModelLike) -> ChoiceModel:
    """From a TOML file, or from a mapping of the same shape."""
    if isinstance(source, Mapping):
        return _model(_TomlTable(source), None)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the model must be a path or a dict, not a {type(source).__name__}")
    text, location = read_text(source, "model file")
    try:
        document = parse_toml(text)
    except ValueError as error:
        raise InputError(f"the model file {location} is not TOML: {error}") from None
    try:
        return _model(_TomlTable(document), location)
    except InputError as error:
        raise InputError(f"{error} (in {location})") from None


def _model(top: _TomlTable, location: str | None) -> ChoiceModel:
    check_version(top.values.get("format_version", FORMAT_VERSION), "the model")
    top.allow_only(*_TOP_KEYS)
    data = _data(top.table("data"), location)
    alternatives = _alternatives(top.table("alternatives"))
    if data.alternative is None and len(alternatives) < 2:
        raise InputError(
            "wide records need two [alternatives] or more; long records need data.alternative"
        )
    joins = top.values.get("join", [])
    if not isinstance(joins, list):
        joins = [joins]
    coefficients = top.table("coefficients")
    fit_names = top.table("fit_names")
    terms = _terms(top.table("utility"), list(alternatives))
    nests = _nests(top.table("nests"), list(alternatives), terms)
    return ChoiceModel(
        location=location,
        data=data,
        alternatives=alternatives,
        terms=terms,
        nests={name: members for name, members in nests.items() if len(members) > 1},
        fixed=_fixed(top.table("fixed"), terms, nests),
        coefficients={name: coefficients.number(name) for name in coefficients},
        joins=tuple(_join(_TomlTable(each, "join"), location) for each in joins),
        columns=top.table("columns").formulas(),
        money=_money(top.table("money")),
        social=_social(top.table("social"), list(alternatives)),
        fit_names={name: fit_names.text(name) or name for name in fit_names},
    )


def _path(section: _TomlTable, location: str | None) -> str | None:
    """A relative path counts from the model file, wherever the command is run."""
    given = section.values.get("path")
    path = os.fspath(given) if isinstance(given, os.PathLike) else section.text("path")
    if path is None:
        return None
    if "\0" in path:
        raise section.wrong("path", "a path")
    if location is None or _NOT_RELATIVE.match(path):
        return path
    joined = f"{location.rpartition('/')[0]}/{path}"
    return joined if is_remote(joined) else os.path.normpath(joined)


def _file_options(section: _TomlTable) -> FileOptions:
    given = section.table("format")
    given.allow_only(*(each.name for each in fields(FileOptions)))
    with spelling(shell=False):  # these are keys of the file, not flags
        return FileOptions(**given.values)


def _data(section: _TomlTable, location: str | None) -> DataSection:
    roles: tuple[str, ...] = (
        "alternative",
        "choice",
        "chosen",
        "available",
        "filter",
        "exclude",
        "weight",
        "group",
    )
    roles += ("frequency", "cluster")
    section.allow_only("path", "format", "individual", "keep", "missing", *roles)
    data = DataSection(
        path=_path(section, location),
        options=_file_options(section),
        individual=section.names("individual"),
        keep=section.names("keep"),
        missing=section.codes("missing") if "missing" in section else ("NA",),
        **{role: section.formula(role) for role in roles},
    )
    if data.choice and data.chosen:
        raise InputError(GIVE_A_CHOICE)
    if data.alternative and not data.individual:
        raise InputError("long records need data.individual, the column that ties their rows")
    return data


def _join(section: _TomlTable, location: str | None) -> JoinSection:
    section.allow_only("path", "format", "on", "prefix", "optional")
    path = _path(section, location)
    on = section.table("on").formulas()
    if path is None or not on:
        raise InputError('a [[join]] needs a path, and keys such as on = { origin = "home" }')
    return JoinSection(
        path=path,
        on=on,
        prefix=section.text("prefix") or "",
        options=_file_options(section),
        optional=section.flag("optional"),
    )


def _alternatives(section: _TomlTable) -> dict[str, Alternative]:
    alternatives: dict[str, Alternative] = {}
    owners: dict[Any, str] = {}  # by code
    for name, entry in section.values.items():
        if not isinstance(entry, Mapping):
            entry = {"code": entry}  # as in `train = 1`
        own = _TomlTable(entry, section.where(name))
        codes = own.codes("code") or (name,)
        for code in codes:
            if owners.get(code, name) != name:
                raise InputError(f"{owners[code]} and {name} share the code {code!r}")
            owners[code] = name
        attributes = own.formulas(apart_from=("code", "available"))
        alternatives[name] = Alternative(codes, own.formula("available"), attributes)
    return alternatives


def _require_listed(names: Sequence[str], listed: list[str], where: str) -> None:
    """If the model lists no alternatives, any name will do."""
    for name in names:
        if listed and name not in listed:
            raise InputError(f"{where} names {name}, which is not among {', '.join(listed)}")


def _named_alternatives(section: _TomlTable, key: str, listed: list[str]) -> tuple[str, ...] | None:
    names = section.names(key)
    _require_listed(names, listed, section.where(key))
    return names or None


def _terms(utility: _TomlTable, listed: list[str]) -> tuple[Term, ...]:
    utility.allow_only("reference", "constants", *_TERM_KINDS)
    references = _named_alternatives(utility, "reference", listed) or listed
    terms: dict[str, Term] = {}
    if utility.values.get("constants") not in (False, []):
        terms[CONSTANT] = _constants(utility, listed)
    kinds = [key for key in utility if key in _TERM_KINDS]  # in the file's order
    for kind in kinds:
        section = utility.table(kind)
        for name in section:
            if name in terms:
                raise InputError(f"two terms of [utility] are named {name}")
            terms[name] = replace(_term(section, name, listed), by_alternative=kind != "generic")
    if not terms:
        raise InputError("[utility] has no terms")

    # A value that is the same for all of one's alternatives cannot enter them all.
    for name in (CONSTANT, *utility.table("individual")):
        if name in terms and terms[name].alternatives is None:
            if not references:
                raise InputError("utility.reference must name the alternative that has no constant")
            terms[name] = replace(terms[name], reference=references[0])
    return tuple(terms.values())


def _constants(utility: _TomlTable, listed: list[str]) -> Term:
    term = Term(CONSTANT, Formula("1", "utility.constants"), by_alternative=True)
    if utility.values.get("constants", True) is True:
        return term
    return replace(term, alternatives=_named_alternatives(utility, "constants", listed))


def _term(section: _TomlTable, name: str, listed: list[str]) -> Term:
    if not re.fullmatch(r"[^:\[\]]+", name) or name == CONSTANT:
        raise InputError(f"{section.where(name)}: a term cannot be named constant, or hold : [ ]")
    if not isinstance(section.values[name], Mapping):
        return Term(name, section.formula(name) or Formula(name, section.where(name)))
    own = section.table(name)
    own.allow_only("value", "alternatives", "categories", "base")
    categories = own.formula("categories")
    base = own.names("base")
    if base and (categories is None or len(base) > 1):
        raise own.wrong("base", "one of the term's categories")
    default_value = Formula("1" if categories else name, own.name)
    return Term(
        name,
        own.formula("value") or default_value,
        alternatives=_named_alternatives(own, "alternatives", listed),
        categories=categories,
        base=base[0] if base else None,
    )


def _nests(
    section: _TomlTable, listed: list[str], terms: Sequence[Term]
) -> dict[str, tuple[str, ...]]:
    nests = {}
    owners: dict[str, str] = {}  # by alternative
    for name in section:
        members = _named_alternatives(section, name, listed)
        if members is None:
            raise section.wrong(name, "a list of alternatives")
        for member in members:
            if owners.setdefault(member, name) != name:
                raise InputError(
                    f"the alternative {member} is in two nests, {owners[member]} and {name}: "
                    "it may be in one"
                )
        nests[NEST_PREFIX + name] = members
    if nests and any(term.name == term_of(NEST_PREFIX) for term in terms):
        raise InputError("a model with [nests] cannot have a term named nest")
    return nests


def _fixed(
    section: _TomlTable, terms: Sequence[Term], nests: Mapping[str, tuple[str, ...]]
) -> dict[str, float]:
    """A nest of one alternative has no coefficient, so none is kept for it."""
    fixed = {}
    term_names = [term.name for term in terms]
    for name in section:
        value = section.number(name)
        if name in nests:
            check_nest_coefficient(name, value, "[fixed]")
        elif term_of(name) not in term_names:
            hint = suggestion(name, [*term_names, *nests])
            raise InputError(f"[fixed] names {name}, which is of no term and no nest{hint}")
        if name not in nests or len(nests[name]) > 1:
            fixed[name] = value
    return fixed


def _money(section: _TomlTable) -> MoneySection:
    section.allow_only(*(each.name for each in fields(MoneySection)))
    section.allow_one_of("cost", "value_of_time", "scale")
    if "value_of_time" in section and "time" not in section:
        raise InputError("money.value_of_time needs money.time, the name of travel time")
    if "cost" in section and "per_individual" not in section:
        per_individual = None
    else:
        per_individual = section.flag("per_individual")
    if per_individual and "cost" not in section:
        raise InputError(
            "money.per_individual needs money.cost: only a cost term says what money is worth to "
            "each individual"
        )
    time_unit = section.text("time_unit") or "hours"
    if time_unit not in PER_HOUR:
        raise section.wrong("time_unit", "hours, minutes or seconds")
    return MoneySection(
        cost=section.text("cost"),
        time=section.text("time"),
        time_unit=time_unit,
        value_of_time=section.positive("value_of_time"),
        scale=section.positive("scale"),
        unit=section.text("unit"),
        per_individual=per_individual,
    )


def _social(section: _TomlTable, listed: list[str]) -> SocialSection:
    section.allow_only(*(each.name for each in fields(SocialSection)))
    section.allow_one_of("distance", "emissions", "indicator")
    given = section.table("factors")
    factors = _emission_factors(given)
    unit = section.text("unit")
    if "distance" in section:
        unit = unit or "kg CO2"
        # A misspelt name would leave the default in force, unnoticed.
        of_no_alternative = {*EMISSION_FACTORS, *given.values.values()}
        names = [name for name in given if name not in of_no_alternative]
        _require_listed(names, listed, "social.factors")
    return SocialSection(
        distance=section.formula("distance"),
        emissions=section.formula("emissions"),
        indicator=section.formula("indicator"),
        factors=factors,
        unit=unit,
    )


def _emission_factors(given: _TomlTable) -> dict[str, float]:
    """The published ones, and those given: each a number, or the name of another."""
    numbers = {name: float(value) for name, value in given.values.items() if is_number(value)}
    factors = EMISSION_FACTORS | numbers
    for name, value in given.values.items():
        if isinstance(value, str) and value in factors:
            factors[name] = factors[value]
        elif name not in numbers:
            raise given.wrong(name, f"kg per km, or one of {', '.join(factors)}")
    return factors
