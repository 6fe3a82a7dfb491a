"""The design: records reduced to what the likelihood needs, one row for each individual.

An individual is one binary value, so that each of Newton's passes reads her whole without a
shuffle. It holds a line of floats for each alternative, the chosen one first: her weight and
frequency, a key each for her cluster and the alternative, each term's value, and a key for the
category of each term that has them. Keys are hashes, since batches are written before all the
categories are known. The matrix with a column for each coefficient, mostly zeros, exists only a
cache-sized block at a time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np
import pyarrow as pa

from persincent_spark.choice.compiled import CompiledModel
from persincent_spark.choice.model import ChoiceModel, Term
from persincent_spark.choice.observed import observe
from persincent_spark.choice.terms import (
    Coefficient,
    RecordStats,
    collect_stats,
    evaluate_terms,
    frequencies,
)
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Output
from persincent_spark.kernels import logit
from persincent_spark.kernels.models.nested import likelihood as nested
from persincent_spark.kernels.segments import Floats, Ints

DESIGN_SCHEMA = pa.schema({"lines": pa.binary(), "cluster": pa.int64()})
_WEIGHT, _FREQUENCY, _CLUSTER, _ALTERNATIVE, _FIRST_TERM = range(5)  # the fields of a line
_FLOAT_BYTES = 8
_OFFSET_BYTES = 4
_BLOCK_FLOATS = 1 << 18  # in a block of the matrix
_CHUNK_BYTES = 1 << 30  # Arrow's binary arrays end at 2 GB


def _keys(names: Sequence[str | None] | pa.Array) -> Floats:
    """A hash of each name, in the 53 bits that a float holds exactly."""
    return (arrays.hashes(pa.array(names, pa.string())) >> np.uint64(11)).astype(np.float64)


def design_rows(compiled: CompiledModel, records: pa.Table) -> Output[RecordStats]:
    """The kernel that turns a batch of records into rows of the design."""
    observed, findings = observe(compiled, records)
    if observed is None:
        return {}, RecordStats(findings)
    batch = observed.batch
    terms = evaluate_terms(compiled, observed)
    if compiled.cluster is None:
        cluster = np.zeros(batch.people.rows)
    else:
        cluster = _keys(observed.rows.text((compiled.cluster,)))
    fields = [
        batch.values("weight"),
        frequencies(compiled, observed),
        cluster,
        _keys(batch.names.to_pylist()).take(batch.name),
        *(each.value for each in terms),
        *(_keys(each.categories).take(each.category) for each in terms if each.term.categories),
    ]
    lines = np.stack(fields, axis=1)
    chosen, first = np.flatnonzero(batch.values("chosen")), batch.people.starts
    lines[first], lines[chosen] = lines[chosen], lines[first]
    table = pa.table([_pack(lines, first), cluster[first].astype(np.int64)], schema=DESIGN_SCHEMA)
    return {"design": table}, collect_stats(compiled, observed, terms, findings)


def _pack(lines: Floats, starts: Ints) -> pa.ChunkedArray:
    """A binary value for each individual, whose lines begin at `starts`. Nothing is copied."""
    data = pa.py_buffer(lines)
    offsets = np.append(starts, len(lines)) * lines.strides[0]
    _, chunk_starts = np.unique(offsets[:-1] // _CHUNK_BYTES, return_index=True)
    chunks = []
    for begin, end in pairwise([*chunk_starts.tolist(), len(starts)]):
        own_offsets = (offsets[begin : end + 1] - offsets[begin]).astype(np.int32)
        own_data = data[int(offsets[begin]) : int(offsets[end])]
        buffers = [None, pa.py_buffer(own_offsets), own_data]
        chunks.append(pa.Array.from_buffers(pa.binary(), end - begin, buffers))
    return pa.chunked_array(chunks)


def _unpack(chunk: pa.Array, width: int) -> tuple[Floats, Ints]:
    """The lines of `width` fields, and where each individual's begin, with the end of the last."""
    _, offset_buffer, data = chunk.buffers()
    offsets = np.frombuffer(
        offset_buffer, np.int32, count=len(chunk) + 1, offset=_OFFSET_BYTES * chunk.offset
    )
    bounds = (offsets - offsets[0]) // (_FLOAT_BYTES * width)
    floats = np.frombuffer(data, np.float64, count=bounds[-1] * width, offset=offsets[0])
    return floats.reshape(-1, width), bounds


@dataclass(frozen=True)
class PassSums:
    """What one pass over the design adds up."""

    log_likelihood: float
    gradient: Floats
    information: Floats  # minus the Hessian
    scores: Floats  # the outer products of the gradients of independent choices
    predicted: Floats  # weight, by alternative
    # The range of each coefficient's variable, less the chosen alternative's; 0 unless asked for.
    lowest: Floats
    highest: Floats

    def __add__(self, other: "PassSums") -> "PassSums":
        return PassSums(
            log_likelihood=self.log_likelihood + other.log_likelihood,
            gradient=self.gradient + other.gradient,
            information=self.information + other.information,
            scores=self.scores + other.scores,
            predicted=self.predicted + other.predicted,
            lowest=np.minimum(self.lowest, other.lowest),
            highest=np.maximum(self.highest, other.highest),
        )


@dataclass(frozen=True)
class ClusterSums:
    """The outer products of whole clusters' gradients, and the number of those clusters."""

    scores: Floats
    clusters: int

    def __add__(self, other: "ClusterSums") -> "ClusterSums":
        return ClusterSums(self.scores + other.scores, self.clusters + other.clusters)


@dataclass(frozen=True)
class _TermColumns:
    """The matrix's column for each of a term's categories and alternatives, in order of key."""

    category_keys: Floats | None
    columns: Ints

    @classmethod
    def of(
        cls, term: Term, coefficients: list[Coefficient], alternatives: list[str]
    ) -> "_TermColumns":
        own = {column: each for column, each in enumerate(coefficients) if each.term == term.name}
        found = list({each.category for each in own.values()})
        categories = [found[at] for at in np.argsort(_keys(found))]
        # Where the term has no coefficient its value is zero, so any of its columns will do. The
        # last row is for a category without coefficients whose key comes after all the others.
        columns = np.full((len(categories) + 1, len(alternatives)), min(own), dtype=np.int64)
        for column, each in own.items():
            row = categories.index(each.category)
            if each.alternative is None:
                columns[row] = column
            else:
                columns[row, alternatives.index(each.alternative)] = column
        return cls(_keys(categories) if term.categories else None, columns)


def _in_order(model: ChoiceModel, coefficients: frozenset[Coefficient]) -> list[Coefficient]:
    """By term, category and alternative: as the model lists them, and otherwise by name."""
    terms = {term.name: at for at, term in enumerate(model.terms)}
    listed = {name: at for at, name in enumerate(model.alternatives)}

    def order(each: Coefficient) -> tuple[int | str, ...]:
        category, alternative = each.category or "", each.alternative or ""
        digits = len(category) if category.isdigit() else 0  # 9 comes before 10
        return terms[each.term], digits, category, listed.get(alternative, 0), alternative

    return sorted(coefficients, key=order)


@dataclass(frozen=True)
class DesignLayout:
    """The coefficients in order, and the way from a line of the design to their columns."""

    names: list[str]  # of the coefficients, with the nests' last
    alternatives: list[str]  # in order of key
    alternative_keys: Floats
    terms: list[_TermColumns]
    nest: Ints  # by alternative: the place of its nest's coefficient, or `NO_NEST`

    @classmethod
    def of(cls, model: ChoiceModel, stats: RecordStats) -> "DesignLayout":
        """Each of the model's terms must have a coefficient."""
        coefficients = _in_order(model, stats.coefficients)
        found = list(stats.chosen)
        alternatives = [found[at] for at in np.argsort(_keys(found))]
        names = [*(each.name for each in coefficients), *model.nests]
        places = {member: names.index(nest) for nest in model.nests for member in model.nests[nest]}
        return cls(
            names=names,
            nest=np.array([places.get(name, nested.NO_NEST) for name in alternatives]),
            alternatives=alternatives,
            alternative_keys=_keys(alternatives),
            terms=[_TermColumns.of(term, coefficients, alternatives) for term in model.terms],
        )

    def without_nests(self) -> "DesignLayout":
        """The plain logit of the same coefficients, to which the nests' make no difference."""
        return replace(self, nest=np.full_like(self.nest, nested.NO_NEST))

    def sums(self, coefficients: Floats, with_ranges: bool, design: pa.Table) -> PassSums:
        """The kernel of one of Newton's passes."""
        blocks = self._blocks(design)
        return reduce(add, (self._block_sums(lines, coefficients, with_ranges) for lines in blocks))

    def cluster_sums(self, coefficients: Floats, design: pa.Table) -> ClusterSums:
        """The kernel of the pass for clustered errors. It gets whole clusters."""
        clusters = np.unique(arrays.to_numpy(design["cluster"]))
        gradients = np.zeros((len(clusters), len(self.names)))
        for lines in self._blocks(design):
            alternative = self._alternatives(lines)
            differences = self._differences(lines, alternative)
            found = self._likelihood(lines, alternative, differences, coefficients)
            np.add.at(gradients, np.searchsorted(clusters, lines[0, :, _CLUSTER]), found.gradients)
        return ClusterSums(logit.gram(gradients), len(clusters))

    def _alternatives(self, lines: Floats) -> Ints:
        return np.searchsorted(self.alternative_keys, lines[:, :, _ALTERNATIVE])

    def _likelihood(
        self, lines: Floats, alternative: Ints, differences: Floats, coefficients: Floats
    ) -> logit.BlockLikelihood:
        weights = np.ascontiguousarray(lines[0, :, _WEIGHT])
        if (self.nest == nested.NO_NEST).all():
            return logit.likelihood(differences, weights, coefficients)
        return nested.likelihood(differences, weights, coefficients, self.nest[alternative])

    def _block_sums(self, lines: Floats, coefficients: Floats, with_ranges: bool) -> PassSums:
        alternative = self._alternatives(lines)
        differences = self._differences(lines, alternative)
        if with_ranges:
            lowest = differences.min(axis=(0, 1), initial=0)
            highest = differences.max(axis=(0, 1), initial=0)
        else:
            lowest = highest = np.zeros(len(self.names))
        found = self._likelihood(lines, alternative, differences, coefficients)
        people = found.probability * lines[0, :, _WEIGHT]
        predicted = np.bincount(alternative.ravel(), people.ravel(), len(self.alternatives))
        return PassSums(
            log_likelihood=found.value,
            gradient=found.gradients.sum(axis=0),
            information=found.information,
            scores=logit.gram(found.gradients / np.sqrt(lines[0, :, _FREQUENCY, None])),
            predicted=predicted.astype(np.float64),
            lowest=lowest,
            highest=highest,
        )

    def _blocks(self, design: pa.Table) -> Iterator[Floats]:
        """Lines as [alternative, individual, field], for people with equally many alternatives."""
        with_categories = sum(each.category_keys is not None for each in self.terms)
        width = _FIRST_TERM + len(self.terms) + with_categories
        for chunk in design["lines"].chunks:
            lines, bounds = _unpack(chunk, width)
            sizes = np.diff(bounds)
            for size in np.unique(sizes).tolist():
                starts = bounds[:-1][sizes == size]
                people = max(1, _BLOCK_FLOATS // (size * max(len(self.names), width)))
                for at in range(0, len(starts), people):
                    yield lines.take(starts[at : at + people] + np.arange(size)[:, None], axis=0)

    def _differences(self, lines: Floats, alternative: Ints) -> Floats:
        """Each unchosen alternative's variables, one for each coefficient, less the chosen's."""
        size, people = alternative.shape
        width = len(self.names)
        flat = np.zeros(size * people * width)
        row_starts = np.arange(0, len(flat), width).reshape(size, people)
        category_field = _FIRST_TERM + len(self.terms)
        for value_field, term in enumerate(self.terms, _FIRST_TERM):
            if term.category_keys is None:
                place = alternative
            else:
                category = np.searchsorted(term.category_keys, lines[:, :, category_field])
                place = category * len(self.alternatives) + alternative
                category_field += 1
            flat[row_starts + term.columns.take(place)] = lines[:, :, value_field]
        variables = flat.reshape(size, people, width)
        variables[1:] -= variables[0]
        return variables[1:]
