"""Reading the real answers to a round, and matching them with its offers."""

import math
from collections.abc import Mapping, Set
from functools import partial, reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import ascending, col, lit
from persincent_spark.errors import InputError
from persincent_spark.offers.campaign import Campaign
from persincent_spark.offers.candidates import PAIR
from persincent_spark.offers.history import Answers
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.tables.ids import as_ids
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.rows import Rows
from persincent_spark.tables.sources import Source, open_source
from persincent_spark.tables.spreadsheet import without_apostrophe
from persincent_spark.tables.typed import UNREADABLE, Kind, find_header, read_columns

EXAMPLES = 10
OPTIONS = FileOptions()  # the input's sheet or separator says nothing of the responses
_COUNT, _LEAST = "\0count", "\0least"
WHO, WHAT = "who", "what"  # the ids as written
BARE = "bare:"  # before a role: its id less the apostrophe that offers.csv adds, or null
# Whether the row says yes or no; whether it says that there was no reply; and for how many.
SAID, NO_REPLY, PEOPLE = "said", "no reply", "people"
ANSWERS = ("accepted", PEOPLE)  # the columns that can hold them
UNMARKED = "unmarked"  # the row has no answer of its own, and accepts by being listed
_TEXTS = pa.schema(
    {WHO: pa.string(), WHAT: pa.string(), PEOPLE: pa.float64()}
    | dict.fromkeys(("accepted", SAID, NO_REPLY, UNMARKED), pa.bool_())
)
_NO_REPLY = r"(?i)^\s*(no[ _-]?(reply|answer|response)|unanswered|unopened)\s*$"


def _read(source: Source, rows: Rows, offers: Frame, counts: bool) -> Frame:
    """Ids are read as written: the offers say what type they have."""
    columns: dict[str, tuple[str, Kind]] = {}
    for name, role in zip((WHO, WHAT), PAIR, strict=True):
        header = find_header(source, role) or find_header(source, rows.roles[role])
        if header is None:
            raise InputError(
                f"the responses have no column {role}, only {', '.join(source.headers)}"
            )
        columns[name] = header, "text"
    if counts and (header := find_header(source, PEOPLE)):
        columns[PEOPLE] = header, "number"
    # A list of offers with a yes or no beside each must not be read as all accepted.
    if header := find_header(source, "accepted"):
        columns["accepted"] = header, "flag"
    else:
        known = {header for header, _ in columns.values()} | _offer_headers(source, offers)
        if others := [header for header in source.named if header not in known]:
            raise InputError(
                f"the responses have the column {', '.join(others)}, and none named `accepted`, so "
                "every row would be paid. Rename the column of answers, or list only acceptances"
                " without further columns"
            )
    if _is_sheet(source, offers):
        _refuse_kept_answers(offers, columns.keys() & {"accepted", PEOPLE})
    return read_columns(source, columns, OPTIONS)


def _offer_headers(source: Source, offers: Frame) -> set[str]:
    """Its headers that the offers have too, apart from the ids."""
    names = [name for name in offers.schema.names if name not in PAIR]
    headers = (find_header(source, each) for name in names for each in (name, f"'{name}"))
    return {header for header in headers if header}


def _is_sheet(source: Source, offers: Frame) -> bool:
    """Whether the responses began as a copy of the offers, and not as a list of answers."""
    return any(header.casefold() not in ANSWERS for header in _offer_headers(source, offers))


def _refuse_kept_answers(offers: Frame, read: Set[str]) -> None:
    for name in offers.schema.names:
        if name.casefold() in read:
            raise InputError(
                f"the offers have a kept column `{name}`, which would be taken for the answers. "
                f"Give the responses with only the columns individual, alternative and {name}"
            )


def _typed(kinds: Mapping[str, pa.DataType], table: pa.Table) -> pa.Table:
    columns = {name: arrays.whole(table[name]) for name in table.column_names}
    blank = pc.equal(pc.utf8_trim_whitespace(columns[WHAT]), "")
    columns[WHAT] = pc.if_else(blank, None, columns[WHAT])
    for name, role in zip((WHO, WHAT), PAIR, strict=True):
        columns[role] = as_ids(columns[name], kinds[role], "the responses")
        columns[BARE + role] = without_apostrophe(columns[name])
    # An empty `accepted` is silence. One that cannot be read stays null, to be refused.
    accepted = columns.get("accepted", columns[WHAT].is_valid()).fill_null(False)
    unread = columns.get(UNREADABLE + "accepted")
    columns[SAID] = columns.get("accepted", accepted).is_valid()
    columns[NO_REPLY] = pa.repeat(False, len(table))
    if unread is not None:
        columns[NO_REPLY] = pc.match_substring_regex(unread, _NO_REPLY).fill_null(False)
        accepted = pc.if_else(pc.or_(unread.is_null(), columns[NO_REPLY]), accepted, None)
    if PEOPLE in columns:  # with a count, 0 is a refusal, and text is refused as negative
        people = pc.if_else(columns[UNREADABLE + PEOPLE].is_null(), columns[PEOPLE], -1.0)
        accepted = pc.and_kleene(accepted, pc.not_equal(people, 0.0).fill_null(True))
    columns[PEOPLE] = people if PEOPLE in columns else pa.nulls(len(table), pa.float64())
    if "accepted" in columns:
        columns[UNMARKED] = pa.repeat(False, len(table))
    else:
        columns[UNMARKED] = pc.and_(columns[WHAT].is_valid(), columns[PEOPLE].is_null())
    columns["accepted"] = accepted
    return pa.table(columns)


def _restored(answers: Frame, role: str, known: Frame, *, typed: bool) -> Frame:
    """With the ids of `role` as the input has them, where offers.csv added an apostrophe.

    An id may begin with one of its own. If `known` has both forms, only a `typed` table is clear.
    """
    bare, own, added = BARE + role, "own apostrophe", "added apostrophe"
    ids = known.total([role], {"rows": ("count", role)}).materialize()
    found = answers.join(ids.select({role: role, own: "rows"}), [role], "left")
    found = found.join(ids.select({bare: role, added: "rows"}), [bare], "left").materialize()
    both = found.where(~col(own).is_null() & ~col(added).is_null())
    for row in [] if typed else both.sort(ascending(role)).fetch(1).to_pylist():
        raise InputError(
            f"in the responses, the {role} {row[role]} may be itself or {row[bare]}: the input has "
            "both, and offers.csv writes them alike. Give the responses as Parquet, with the ids "
            "of offers/"
        )
    restore = col(own).is_null() & ~col(added).is_null()
    found = found.with_columns({role: restore.choose(col(bare), col(role))})
    return found.select(answers.schema.names).materialize()


def _answers(source: Source, rows: Rows, offers: Frame, counts: bool) -> Frame:
    """The responses, with their ids both as written and as the input has them."""
    kinds = {role: offers.schema.field(role).type for role in PAIR}
    schema = pa.schema([*_TEXTS, *kinds.items(), *((BARE + role, pa.string()) for role in PAIR)])
    answers = _read(source, rows, offers, counts)
    answers = answers.map(partial(_typed, kinds), schema).materialize()
    for role in (role for role in PAIR if kinds[role] == pa.string()):
        if answers.where(~col(BARE + role).is_null()).count():
            known = rows.frame.select([role]).union(offers)
            answers = _restored(answers, role, known, typed=not source.is_text)
    return answers.select([*_TEXTS.names, *PAIR])


def read_answers(
    responses: Any,
    rows: Rows,
    offers: Frame,
    last: OfferSummary,
    earlier: Frame | None,
    campaign: Campaign,
) -> Answers:
    """What `responses` say of `offers`, those of the `last` round.

    `earlier` holds the offers that were accepted before that round.
    """
    in_part = bool(campaign.independent_answers) and "weight" in offers.schema.names
    source, number = open_source(responses, OPTIONS, rows.frame.engine), last.round
    answers = _answers(source, rows, offers, in_part)
    if campaign.silence != "no-reply":
        _refuse_blank(answers)
    if _is_sheet(source, offers):
        _refuse_unanswered(answers, offers, last)
    person, silent = ["individual"], col(WHAT).is_null()
    strangers = answers.join(offers.select(person), person, "anti")
    strangers = strangers.join(rows.frame.select(person), person, "anti").materialize()
    known = answers.where(~col("individual").is_null())
    known = known.join(strangers.select(person), person, "anti").materialize()
    yes = known.where(col("accepted") & ~silent)
    counted = yes.total(PAIR, {_COUNT: ("max", PEOPLE), _LEAST: ("min", PEOPLE)}).materialize()
    pairs = counted.select(PAIR)
    counts = pairs.total(person, {"taken": ("count", "individual")})
    blanks = known.where(silent).join(counts, person, "inner").select(answers.schema.names)
    declined = known.where(~col("accepted")).join(pairs, PAIR, "inner")
    unoffered = yes.join(offers.select(PAIR), PAIR, "anti")
    gone = offers.where(lit(False)) if earlier is None else earlier
    again = unoffered.join(gone.select(person), person, "inner")
    unoffered = unoffered.join(gone.select(person), person, "anti")
    unclear = known.where(col("accepted").is_null())
    faults = {
        "is not in the input": strangers,
        f"accepts what round {number} did not offer her, or spells it otherwise": unoffered,
        f"has accepted before round {number}: list only that round's answers": again,
        "accepts several alternatives": yes.join(counts.where(col("taken") > 1), person, "inner"),
        "both accepts and refuses": blanks.union(declined),
        "has an `accepted` that is not 1/0, true/false, yes/no or `no reply`": unclear,
        "accepts, but names no alternative": known.where(silent & col("accepted")),
    }
    taken = offers.join(counted.select([*PAIR, _COUNT]), PAIR, "inner")
    if in_part:
        people = col(_COUNT).or_else(col("weight"))
        sums = taken.total(person, {_COUNT: ("sum", people), _LEAST: ("max", "weight")})
        excess = sums.where(col(_COUNT) > col(_LEAST) * (1 + 1e-9)).select(person)
        twice = counted.where(col(_COUNT) > col(_LEAST)).select(PAIR)
        del faults["accepts several alternatives"]
        faults["accepts for more people than are left of her weight"] = yes.join(
            excess, person, "inner"
        )
        faults["has two counts of `people` for one alternative"] = yes.join(twice, PAIR, "inner")
        faults["has a `people` that is not a count"] = yes.where(~(col(PEOPLE) >= 0.0))
        taken = taken.with_columns({"weight": people})
    _refuse(faults)
    taken = taken.select(offers.schema.names).materialize()
    return Answers(offers, taken, _silent(known, offers, campaign))


def _refuse_blank(answers: Frame) -> None:
    """A column for the answers that nobody has filled in would make every offer a refusal."""
    named = answers.where(~col(WHAT).is_null())
    filled = named.where(col(SAID) | col(NO_REPLY) | col("accepted").is_null())
    if not filled.count() and named.count():
        raise InputError(
            "the responses hold no answers: their column `accepted` is empty. Fill it with yes or "
            "no. If nobody accepted, give a table with just the header: individual,alternative"
        )


def _refuse_unanswered(sheet: Frame, offers: Frame, last: OfferSummary) -> None:
    """A copy of the offers lists acceptances only if someone has deleted the other rows.

    Nobody has if all rows are there. A part of the sheet, such as one region's, is told by its
    length: over twice the expected acceptances, and beyond what chance explains.
    """
    unmarked = sheet.where(col(UNMARKED)).count()
    if not unmarked or not last.offers:
        return
    totals = offers.total([], {"expected": ("sum", "acceptance_probability")}).fetch()
    twice = 2 * totals["expected"][0].as_py()
    is_too_long = unmarked > twice + 3 * math.sqrt(twice + 1)
    if "position" in offers.schema.names:  # offers.csv leaves out the rest of the queue
        offers = offers.where(col("position") <= last.offers)
    is_whole = not offers.join(sheet.select(PAIR), PAIR, "anti").count()
    if is_whole or is_too_long:
        raise InputError(
            f"the sheet holds no answers: it lists offers of round {last.round} with no yes or no, "
            f"and all {unmarked:,} would be paid. Add a column `accepted`, with yes or no in it"
        )


def _silent(known: Frame, offers: Frame, campaign: Campaign) -> Frame | None:
    """Those who said neither yes nor no to any offer, unless that counts as a refusal."""
    person = ["individual"]
    quiet = offers if campaign.silence == "no-reply" else known.where(col(NO_REPLY))
    if quiet is not offers and not quiet.count():
        return None
    ids = quiet.total(person, {_COUNT: ("count", "individual")}).select(person)
    return ids.join(known.where(col(SAID)).select(person), person, "anti").materialize()


def _refuse(faults: Mapping[str, Frame]) -> None:
    texts = {name: col(name).or_else("(empty)") for name in (WHO, WHAT)}
    named = (frame.select(texts | {"problem": lit(problem)}) for problem, frame in faults.items())
    found = reduce(lambda one, other: one.union(other), named).materialize()
    if count := found.count():
        first = found.sort(ascending(WHO, "problem", WHAT)).fetch(EXAMPLES).to_pylist()
        lines = [
            f"  individual {row[WHO][:80]} {row['problem']} (alternative {row[WHAT][:80]})"
            for row in first
        ]
        raise InputError(
            f"the responses cannot be used, for {count:,} row{'s' * (count != 1)}:\n"
            + "\n".join(lines + ["  ..."] * (count > EXAMPLES))
            + "\nList each individual who accepted once, with the alternative; leave out the rest."
        )
