"""Reading and checking a model file. Its expressions are read later, against the records."""

import os
import re
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from persincent_spark.choice import model, published
from persincent_spark.choice.options import ModelLike
from persincent_spark.choice.sections import Formula, Section, is_number
from persincent_spark.documents import check_version, parse_toml
from persincent_spark.errors import InputError
from persincent_spark.spelling import spelling
from persincent_spark.storage.files import PathLike, is_remote, locate
from persincent_spark.storage.publish import FORMAT_VERSION
from persincent_spark.tables.options import FileOptions


def read_text(path: PathLike, what: str) -> tuple[str, str]:
    """A small file's text, and its path in full."""
    store, located = locate(os.fspath(path))
    try:
        return store.read(located).decode("utf-8-sig"), located
    except OSError as error:
        raise InputError(f"cannot read the {what} {located}: {error.strerror or error}") from None
    except UnicodeDecodeError:
        raise InputError(f"the {what} {located} is not text in UTF-8") from None


def read_model(source: ModelLike) -> model.Model:
    """From a TOML file, or from a mapping of the same shape."""
    if isinstance(source, Mapping):
        return _model(Section(source), None)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the model must be a path or a dict, not a {type(source).__name__}")
    text, location = read_text(source, "model file")
    try:
        document = parse_toml(text)
    except ValueError as error:
        raise InputError(f"the model file {location} is not TOML: {error}") from None
    try:
        return _model(Section(document), location)
    except InputError as error:
        raise InputError(f"{error} (in {location})") from None


def _model(top: Section, location: str | None) -> model.Model:
    check_version(top.values.get("format_version", FORMAT_VERSION), "the model")
    known = "format_version data join columns alternatives utility money social"
    top.only(*known.split(), "coefficients", "fit_names")
    data = _data(top.section("data"), location)
    alternatives = _alternatives(top.section("alternatives"))
    if data.alternative is None and len(alternatives) < 2:
        raise InputError(
            "wide records need two [alternatives] or more; long records need data.alternative"
        )
    joins = top.values.get("join", [])
    joins = joins if isinstance(joins, list) else [joins]
    reference, terms = _terms(top.section("utility"), list(alternatives))
    given, names = top.section("coefficients"), top.section("fit_names")
    for name in given:
        if not is_number(given.values[name]):
            raise given.wrong(name, "a number")
    return model.Model(
        location=location,
        data=data,
        joins=tuple(_join(Section(each, "join"), location) for each in joins),
        columns=top.section("columns").formulas(),
        alternatives=alternatives,
        reference=reference,
        terms=terms,
        money=_money(top.section("money")),
        social=_social(top.section("social"), list(alternatives)),
        coefficients={name: float(value) for name, value in given.values.items()},
        fit_names={name: names.text(name) or name for name in names},
    )


def _path(section: Section, location: str | None) -> str | None:
    """A relative path counts from the model file, wherever the command is run."""
    path = section.values.get("path")
    path = os.fspath(path) if isinstance(path, os.PathLike) else section.text("path")
    if path is not None and "\0" in path:
        raise section.wrong("path", "a path")
    if path is None or location is None or re.match(r"[A-Za-z][\w+.-]+:|[~/]", path):
        return path
    joined = f"{location.rpartition('/')[0]}/{path}"
    return joined if is_remote(joined) else os.path.normpath(joined)


def _options(section: Section) -> FileOptions:
    given = section.section("format").only(*(each.name for each in fields(FileOptions)))
    with spelling(shell=False):  # these are keys of the file, not flags
        return FileOptions(**given.values)


def _data(section: Section, location: str | None) -> model.Data:
    roles = ("alternative", "choice", "chosen", "available", "filter", "exclude", "weight", "group")
    section.only("path", "format", "individual", "keep", "missing", *roles)
    data = model.Data(
        path=_path(section, location),
        options=_options(section),
        individual=section.names("individual"),
        keep=section.names("keep"),
        missing=section.codes("missing") if "missing" in section.values else ("NA",),
        **{role: section.formula(role) for role in roles},
    )
    if (data.choice is None) == (data.chosen is None):
        raise InputError(
            "give either data.choice (the chosen alternative's code) or data.chosen (a flag on "
            "the chosen row of long records)"
        )
    if data.alternative and not data.individual:
        raise InputError("long records need data.individual, the column that ties their rows")
    return data


def _join(section: Section, location: str | None) -> model.Join:
    section.only("path", "format", "on", "prefix", "optional")
    path, on = _path(section, location), section.section("on").formulas()
    if path is None or not on:
        raise InputError('a [[join]] needs a path, and keys such as on = { origin = "home" }')
    prefix = section.text("prefix") or ""
    return model.Join(path, _options(section), on, prefix, section.flag("optional", False))


def _alternatives(section: Section) -> dict[str, model.Alternative]:
    alternatives: dict[str, model.Alternative] = {}
    owners: dict[Any, str] = {}
    for name in section:
        # `train = 1` is short for a table that holds only the code.
        entry = section.values[name]
        own = Section(entry if isinstance(entry, Mapping) else {"code": entry}, section.where(name))
        codes = own.codes("code") or (name,)
        for code in codes:
            if owners.setdefault(code, name) != name:
                raise InputError(f"{owners[code]} and {name} share the code {code!r}")
        attributes = own.formulas("code", "available")
        alternatives[name] = model.Alternative(codes, own.formula("available"), attributes)
    return alternatives


def _known(names: tuple[str, ...], listed: list[str], where: str) -> tuple[str, ...] | None:
    for name in names:
        if listed and name not in listed:
            raise InputError(f"{where} names {name}, which is not among {', '.join(listed)}")
    return names or None


def _term(section: Section, name: str, listed: list[str]) -> model.Term:
    if not re.fullmatch(r"[^:\[\]]+", name) or name == model.CONSTANT:
        raise InputError(f"{section.where(name)}: a term cannot be named constant, or hold : [ ]")
    if not isinstance(section.values[name], Mapping):
        return model.Term(name, section.formula(name) or Formula(name, section.where(name)))
    own = section.section(name).only("value", "alternatives", "categories", "base")
    categories, base = own.formula("categories"), own.names("base")
    if base and (categories is None or len(base) > 1):
        raise own.wrong("base", "one of the term's categories")
    return model.Term(
        name,
        own.formula("value") or Formula("1" if categories else name, own.name),
        only=_known(own.names("alternatives"), listed, own.where("alternatives")),
        categories=categories,
        base=base[0] if base else None,
    )


def _terms(section: Section, listed: list[str]) -> tuple[str | None, tuple[model.Term, ...]]:
    section.only("reference", "constants", "generic", "by_alternative", "individual")
    named = _known(section.names("reference"), listed, "utility.reference") or listed
    reference = named[0] if named else None
    terms: list[model.Term] = []
    relative: list[int] = []  # the terms that leave out the reference
    if section.values.get("constants") not in (False, []):
        some = () if section.values.get("constants", True) is True else section.names("constants")
        only = _known(some, listed, "utility.constants")
        relative.append(len(terms))
        terms.append(model.Term(model.CONSTANT, Formula("1", "utility.constants"), True, only))
    for kind in (key for key in section if key in ("generic", "by_alternative", "individual")):
        for name in section.section(kind):
            if any(term.name == name for term in terms):
                raise InputError(f"two terms of [utility] are named {name}")
            relative += [len(terms)] * (kind == "individual")
            term = _term(section.section(kind), name, listed)
            terms.append(replace(term, specific=kind != "generic"))
    if not terms:
        raise InputError("[utility] has no terms")
    relative = [at for at in relative if terms[at].only is None]
    if relative and reference is None:
        raise InputError("utility.reference must name the alternative that has no constant")
    for at in relative:
        terms[at] = replace(terms[at], but=reference)
    return reference if relative else None, tuple(terms)


def _money(section: Section) -> model.Money:
    section.only("cost", "time", "time_unit", "value_of_time", "scale", "unit", "per_individual")
    if sum(key in section.values for key in ("cost", "value_of_time", "scale")) > 1:
        raise InputError("[money] takes only one of cost, value_of_time and scale")
    if "value_of_time" in section.values and "time" not in section.values:
        raise InputError("money.value_of_time needs money.time, the name of travel time")
    per_individual: bool | None = section.flag("per_individual", False)
    if "cost" in section.values and "per_individual" not in section.values:
        per_individual = None
    if per_individual and "cost" not in section.values:
        raise InputError(
            "money.per_individual needs money.cost: only a cost term says what money is worth to "
            "each individual"
        )
    time_unit = section.text("time_unit") or "hours"
    if time_unit not in model.PER_HOUR:
        raise section.wrong("time_unit", "hours, minutes or seconds")
    return model.Money(
        section.text("cost"),
        section.text("time"),
        time_unit,
        section.positive("value_of_time"),
        section.positive("scale"),
        section.text("unit"),
        per_individual,
    )


def _social(section: Section, listed: list[str]) -> model.Social:
    ways = ("distance", "emissions", "indicator")
    section.only(*ways, "factors", "unit")
    if sum(key in section.values for key in ways) > 1:
        raise InputError("[social] takes only one of distance, emissions and indicator")
    given, factors = section.section("factors"), dict(published.EMISSION_FACTORS)
    factors |= {name: float(value) for name, value in given.values.items() if is_number(value)}
    for name, value in given.values.items():
        if not is_number(value):
            if not isinstance(value, str) or value not in factors:
                raise given.wrong(name, f"kg per km, or one of {', '.join(factors)}")
            factors[name] = factors[value]
    # A misspelt name would leave the default in force, unnoticed.
    if listed and "distance" in section.values:
        usable = {*listed, *published.EMISSION_FACTORS, *given.values.values()}
        _known(tuple(name for name in given if name not in usable), listed, "social.factors")
    unit = section.text("unit") or ("kg CO2" if "distance" in section.values else None)
    distance, emissions, indicator = map(section.formula, ways)
    return model.Social(distance, emissions, indicator, factors, unit)
