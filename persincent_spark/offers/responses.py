"""Reading the real answers to a round, and matching them with its offers.

Money follows from this table, so whatever could be read in two ways is refused.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.display import counted
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame, Output
from persincent_spark.engines.expressions import ascending, col, lit
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.offers.campaign import Campaign
from persincent_spark.offers.columns import PAIR, PERSON
from persincent_spark.offers.history import WEIGHT_SLACK, Answers
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.tables.ids import as_ids
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.rows import Rows
from persincent_spark.tables.sources import Source, open_source
from persincent_spark.tables.typed import UNREADABLE, Kind, find_header, read_columns
from persincent_spark.tables.writing import without_apostrophe

EXAMPLES = 10
FILE_OPTIONS = FileOptions()  # the input's sheet or separator says nothing of the responses
_NO_REPLY_WORDS = r"(?i)^\s*(no[ _-]?(reply|answer|response)|unanswered|unopened)\s*$"

# The columns of the responses once they are read, beside the ids in the input's types.
WHO, WHAT = "who", "what"  # the ids as written; a blank alternative is null
ACCEPTED = "accepted"  # null if it cannot be read
PEOPLE = "people"  # how many of a record accepted; null for all
SAID = "said"  # whether the row says yes or no
NO_REPLY = "no reply"  # whether it says that there was no reply
UNMARKED = "unmarked"  # whether it has no answer of its own, and accepts by being listed
BARE = "bare:"  # before a role: its id less the apostrophe that offers.csv adds, or null
_WRITTEN = {"individual": WHO, "alternative": WHAT}
_READ = pa.schema(
    {WHO: pa.string(), WHAT: pa.string(), PEOPLE: pa.float64()}
    | dict.fromkeys((ACCEPTED, SAID, NO_REPLY, UNMARKED), pa.bool_())
)


def read_answers(
    responses: Any,
    rows: Rows,
    offers: Frame,
    last: OfferSummary,
    accepted_before: Frame | None,
    campaign: Campaign,
) -> Answers:
    """What `responses` say of `offers`, those of the `last` round."""
    in_part = bool(campaign.independent_answers) and "weight" in offers.schema.names
    source = open_source(responses, FILE_OPTIONS, rows.frame.engine)
    replies = _read(source, rows, offers, in_part)
    if campaign.silence != "no-reply":
        _refuse_blank(replies)
    if _is_sheet(source, offers):
        _refuse_unanswered(replies, offers, last)

    if accepted_before is None:
        accepted_before = offers.where(lit(False))
    individual = offers.schema.field("individual")
    written = [individual, _READ.field(WHO), _READ.field(WHAT)]
    schemas = {
        "taken": offers.schema,
        "silent": pa.schema([individual]),
        "faults": pa.schema([*written, ("problem", pa.string())]),
        "without offers": pa.schema(written),
    }
    matcher = _Matcher(last.round, in_part, campaign.silence == "no-reply")
    others = [replies, accepted_before.select(PERSON)]
    found, counts = offers.cogroup(others, matcher, schemas, add, by="individual")
    counts = counts or Counter()
    if counts["faults"] or counts["without offers"]:
        _refuse_faults(found["faults"], found["without offers"], rows)
    return Answers(offers, found["taken"], found["silent"] if counts["silent"] else None)


# Reading


def _read(source: Source, rows: Rows, offers: Frame, in_part: bool) -> Frame:
    """The responses, with their ids both as written and as the input has them."""
    kinds = {role: offers.schema.field(role).type for role in PAIR}
    bare = [(BARE + role, pa.string()) for role in PAIR]
    schema = pa.schema([*_READ, *kinds.items(), *bare])
    written = read_columns(source, _columns_to_read(source, rows, offers, in_part), FILE_OPTIONS)
    replies = written.map(partial(_typed, kinds), schema).materialize()
    for role in PAIR:
        if kinds[role] == pa.string() and replies.where(~col(BARE + role).is_null()).count():
            known = rows.frame.select([role]).union(offers)
            replies = _without_added_apostrophes(replies, role, known, is_text=source.is_text)
    return replies.select([*_READ.names, *PAIR])


def _columns_to_read(
    source: Source, rows: Rows, offers: Frame, in_part: bool
) -> dict[str, tuple[str, Kind]]:
    """Ids are read as written: the offers say what type they have."""
    columns: dict[str, tuple[str, Kind]] = {}
    for role, name in _WRITTEN.items():
        header = find_header(source, role) or find_header(source, rows.roles[role])
        if header is None:
            raise InputError(
                f"the responses have no column {role}, only {', '.join(source.headers)}"
            )
        columns[name] = header, "text"
    if in_part and (header := find_header(source, PEOPLE)):
        columns[PEOPLE] = header, "number"
    if header := find_header(source, ACCEPTED):
        columns[ACCEPTED] = header, "flag"
    else:  # a list of offers with a yes or no beside each must not be read as all accepted
        known = {header for header, _ in columns.values()} | _offer_headers(source, offers)
        if others := [header for header in source.named if header not in known]:
            raise InputError(
                f"the responses have the column {', '.join(others)}, and none named `accepted`, so "
                "every row would be paid. Rename the column of answers, or list only acceptances"
                " without further columns"
            )
    of_answers = columns.keys() & {ACCEPTED, PEOPLE}
    kept = [name for name in offers.schema.names if name.casefold() in of_answers]
    if kept and _is_sheet(source, offers):
        raise InputError(
            f"the offers have a kept column `{kept[0]}`, which would be taken for the answers. "
            f"Give the responses with only the columns individual, alternative and {kept[0]}"
        )
    return columns


def _offer_headers(source: Source, offers: Frame) -> set[str]:
    """Its headers that the offers have too, apart from the ids."""
    names = [name for name in offers.schema.names if name not in PAIR]
    headers = (find_header(source, each) for name in names for each in (name, f"'{name}"))
    return {header for header in headers if header}


def _is_sheet(source: Source, offers: Frame) -> bool:
    """Whether the responses began as a copy of the offers, and not as a list of answers."""
    headers = _offer_headers(source, offers)
    return any(header.casefold() not in (ACCEPTED, PEOPLE) for header in headers)


def _typed(kinds: Mapping[str, pa.DataType], table: pa.Table) -> pa.Table:
    given = {name: arrays.whole(table[name]) for name in table.column_names}
    is_blank = pc.equal(pc.utf8_trim_whitespace(given[WHAT]), "")
    found = {WHO: given[WHO], WHAT: arrays.only_where(pc.invert(is_blank), given[WHAT])}
    for role, name in _WRITTEN.items():
        found[role] = as_ids(found[name], kinds[role], "the responses")
        found[BARE + role] = without_apostrophe(found[name])

    if ACCEPTED in given:
        unread = given.get(UNREADABLE + ACCEPTED, pa.nulls(len(table), pa.string()))
        found[SAID] = given[ACCEPTED].is_valid()
        found[NO_REPLY] = pc.match_substring_regex(unread, _NO_REPLY_WORDS).fill_null(False)
        # An empty cell is silence. One that cannot be read stays null, to be refused.
        is_understood = pc.or_(unread.is_null(), found[NO_REPLY])
        found[ACCEPTED] = pc.if_else(is_understood, given[ACCEPTED].fill_null(False), None)
    else:
        found[SAID] = pa.repeat(True, len(table))
        found[NO_REPLY] = pa.repeat(False, len(table))
        found[ACCEPTED] = found[WHAT].is_valid()

    if PEOPLE in given:  # a count of 0 is a refusal, and text is refused as a negative count
        found[PEOPLE] = pc.if_else(given[UNREADABLE + PEOPLE].is_null(), given[PEOPLE], -1.0)
        is_anyone = pc.not_equal(found[PEOPLE], 0.0).fill_null(True)
        found[ACCEPTED] = pc.and_kleene(found[ACCEPTED], is_anyone)
    else:
        found[PEOPLE] = pa.nulls(len(table), pa.float64())

    if ACCEPTED in given:
        found[UNMARKED] = pa.repeat(False, len(table))
    else:
        found[UNMARKED] = pc.and_(found[WHAT].is_valid(), found[PEOPLE].is_null())
    return pa.table(found)


def _without_added_apostrophes(replies: Frame, role: str, known: Frame, *, is_text: bool) -> Frame:
    """With the ids of `role` as the input has them, where offers.csv added an apostrophe.

    An id may begin with one of its own. If `known` has both forms, a text file is unclear.
    """
    bare = BARE + role
    ids = known.total([role], {"rows": ("count", role)}).materialize()
    found = replies.join(ids.select({role: role, "as written": "rows"}), [role], "left")
    found = found.join(ids.select({bare: role, "when bare": "rows"}), [bare], "left").materialize()
    is_known_as_written = ~col("as written").is_null()
    is_known_when_bare = ~col("when bare").is_null()
    if is_text:
        both = found.where(is_known_as_written & is_known_when_bare).sort(ascending(role))
        if unclear := both.fetch(1).to_pylist():
            raise InputError(
                f"in the responses, the {role} {unclear[0][role]} may be itself or "
                f"{unclear[0][bare]}: the input has both, and offers.csv writes them alike. Give "
                "the responses as Parquet, with the ids of offers/"
            )
    was_added = is_known_when_bare & ~is_known_as_written
    found = found.with_columns({role: was_added.choose(col(bare), col(role))})
    return found.select(replies.schema.names).materialize()


def _refuse_blank(replies: Frame) -> None:
    """A column for the answers that nobody has filled in would make every offer a refusal."""
    named = replies.where(~col(WHAT).is_null())
    filled = named.where(col(SAID) | col(NO_REPLY) | col(ACCEPTED).is_null())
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


# Matching


class _Keys(NamedTuple):
    """Numbers for the rows of a table, which are the same in all the tables of a batch."""

    person: Ints
    pair: Ints  # of her and the alternative


def _numbered(*columns: arrays.Column) -> list[Ints]:
    """Each column's values as numbers from 0. Equal values get the same one in all columns."""
    numbers, _ = arrays.ranked(pa.concat_arrays([arrays.whole(each) for each in columns]))
    ends = np.cumsum([len(each) for each in columns])
    return np.split(numbers.astype(np.int64), ends[:-1])


def _flags(column: arrays.Column) -> Bools:
    return arrays.to_numpy(column.fill_null(False))


class _Acceptances(NamedTuple):
    """The pairs that some row says yes to, in order of their numbers."""

    pair: Ints
    person: Ints
    most_people: Floats  # the counts that its rows give; NaN if none does
    least_people: Floats

    @classmethod
    def of(cls, replies: _Keys, people: Floats, is_yes: Bools) -> "_Acceptances":
        pair, first, number = np.unique(
            replies.pair[is_yes], return_index=True, return_inverse=True
        )
        most = np.full(len(pair), np.nan)
        least = np.full(len(pair), np.nan)
        np.fmax.at(most, number, people[is_yes])
        np.fmin.at(least, number, people[is_yes])
        return cls(pair, replies.person[is_yes][first], most, least)


@dataclass(frozen=True)
class _Matcher:
    """The kernel: sets some individuals' replies against their offers."""

    round: int
    in_part: bool  # whether a record's people answer each for herself
    is_silence_no_reply: bool

    def __call__(
        self, offers: pa.Table, replies: pa.Table, accepted_before: pa.Table
    ) -> Output[Counter[str]]:
        people = _numbered(*(each["individual"] for each in (offers, replies, accepted_before)))
        offer_person, reply_person, earlier_person = people
        offer_option, reply_option = _numbered(offers["alternative"], replies["alternative"])
        options = 1 + max(offer_option.max(initial=0), reply_option.max(initial=0))
        offered = _Keys(offer_person, offer_person * options + offer_option)
        replied = _Keys(reply_person, reply_person * options + reply_option)

        is_yes = _flags(replies[ACCEPTED]) & _flags(replies[WHAT].is_valid())
        yes = _Acceptances.of(replied, arrays.to_numpy(replies[PEOPLE]), is_yes)
        faults = self._faults(replies, replied, is_yes, yes, offered, earlier_person)
        is_taken = np.isin(offered.pair, yes.pair)
        taken = offers.filter(is_taken)
        if self.in_part:
            weight = arrays.to_numpy(taken["weight"])
            count = yes.most_people[np.searchsorted(yes.pair, offered.pair[is_taken])]
            count = np.where(np.isnan(count), weight, count)
            too_many = _beyond_their_weight(offered.person[is_taken], count, weight)
            problem = "accepts for more people than are left of her weight"
            faults[problem] = is_yes & np.isin(replied.person, too_many)
            taken = taken.set_column(taken.column_names.index("weight"), "weight", [count])

        written = replies.select(["individual", WHO, WHAT])
        tables = {
            "taken": taken,
            "silent": self._silent(offers, offered, replies, replied),
            "faults": pa.concat_tables(_named(written, *fault) for fault in faults.items()),
            "without offers": written.filter(~np.isin(replied.person, offered.person)),
        }
        return tables, Counter({name: len(table) for name, table in tables.items()})

    def _faults(
        self,
        replies: pa.Table,
        replied: _Keys,
        is_yes: Bools,
        yes: _Acceptances,
        offered: _Keys,
        accepted_before: Ints,
    ) -> dict[str, Bools]:
        """For each problem, the replies that have it."""
        is_blank = _flags(replies[WHAT].is_null())
        is_an_alternative = _flags(replies["alternative"].is_valid())
        is_no = _flags(pc.invert(replies[ACCEPTED]))
        is_unoffered = is_yes & ~np.isin(replied.pair, offered.pair)
        has_accepted_before = np.isin(replied.person, accepted_before)
        refuses_all = is_blank & np.isin(replied.person, yes.person)
        refuses_this = is_no & is_an_alternative & np.isin(replied.pair, yes.pair)
        faults = {
            f"accepts what round {self.round} did not offer her, or spells it otherwise": (
                is_unoffered & ~has_accepted_before
            ),
            f"has accepted before round {self.round}: list only that round's answers": (
                is_unoffered & has_accepted_before
            ),
            "both accepts and refuses": refuses_all | refuses_this,
            "has an `accepted` that is not 1/0, true/false, yes/no or `no reply`": _flags(
                replies[ACCEPTED].is_null()
            ),
            "accepts, but names no alternative": is_blank & _flags(replies[ACCEPTED]),
        }
        if self.in_part:
            has_two_counts = np.isin(replied.pair, yes.pair[yes.most_people > yes.least_people])
            faults["has two counts of `people` for one alternative"] = is_yes & has_two_counts
            is_no_count = _flags(pc.invert(pc.greater_equal(replies[PEOPLE], 0.0)))
            faults["has a `people` that is not a count"] = is_yes & is_no_count
        else:
            with_several = np.flatnonzero(np.bincount(yes.person) > 1)
            faults["accepts several alternatives"] = is_yes & np.isin(replied.person, with_several)
        return faults

    def _silent(
        self, offers: pa.Table, offered: _Keys, replies: pa.Table, replied: _Keys
    ) -> pa.Table:
        """Those who said neither yes nor no to any offer, unless that counts as a refusal."""
        firsts = arrays.runs(offers["individual"]).starts
        person = offered.person[firsts]
        is_silent = ~np.isin(person, replied.person[_flags(replies[SAID])])
        if not self.is_silence_no_reply:
            is_silent &= np.isin(person, replied.person[_flags(replies[NO_REPLY])])
        return offers.select(PERSON).take(firsts[is_silent])


def _beyond_their_weight(person: Ints, count: Floats, weight: Floats) -> Ints:
    """Those whose taken offers have counts that add up to more than their record's weight."""
    in_all = np.bincount(person, count)[person]
    return person[in_all > weight * (1 + WEIGHT_SLACK)]


def _named(written: pa.Table, problem: str, has_it: Bools) -> pa.Table:
    rows = written.filter(has_it)
    return rows.append_column("problem", pa.repeat(problem, len(rows)))


def _refuse_faults(faults: Frame, without_offers: Frame, rows: Rows) -> None:
    """Someone without an offer may reply too. If the input lacks her, that is her only fault."""
    strangers = without_offers.join(rows.frame.select(PERSON), PERSON, "anti").materialize()
    faults = faults.where(~col("individual").is_null())
    faults = faults.join(strangers.select(PERSON), PERSON, "anti")
    faults = faults.union(strangers.with_columns({"problem": lit("is not in the input")}))
    faults = faults.with_columns({name: col(name).or_else("(empty)") for name in (WHO, WHAT)})
    count = faults.count()
    if not count:
        return
    lines = [f"the responses cannot be used, for {counted(count, 'row')}:"]
    for row in faults.sort(ascending(WHO, "problem", WHAT)).fetch(EXAMPLES).to_pylist():
        lines.append(
            f"  individual {row[WHO][:80]} {row['problem']} (alternative {row[WHAT][:80]})"
        )
    if count > EXAMPLES:
        lines.append("  ...")
    lines.append(
        "List each individual who accepted once, with the alternative; leave out the rest."
    )
    raise InputError("\n".join(lines))
