"""A fitted logit, its file, and how it reads."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from persincent_spark.choice.model import ChoiceModel
from persincent_spark.display import Block, Printable, TextTable, number, to_pandas
from persincent_spark.documents import with_checksum
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import FORMAT_VERSION, publish_json, to_json

if TYPE_CHECKING:
    import pandas

KIND = "fit"


@dataclass(frozen=True, kw_only=True, repr=False)
class Fit(Printable):
    """A fitted logit model.

    Attributes:
        coefficients, standard_errors, robust_standard_errors: By coefficient name.
        covariance: The robust one, by two names. With `data.cluster`, it allows for that many
            `clusters`.
        nests, nests_at_one, fixed: Each nest's alternatives, the nests whose estimate ended at 1,
            and the coefficients of `[fixed]`. Those two kinds have errors of 0.
        log_likelihood, null_log_likelihood, rho_squared: The null model has equal shares.
        scaled_log_likelihood: With weights scaled to a mean of 1, for likelihood-ratio tests.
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
    covariance: Mapping[str, Mapping[str, float]]
    clusters: int | None
    fixed: list[str]
    nests: Mapping[str, list[str]]
    nests_at_one: list[str]
    log_likelihood: float  # weighted as the records are
    scaled_log_likelihood: float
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

    def _row_of(self, name: str) -> tuple[str, ...]:
        """A coefficient's printed row. A nest's t is of its distance from 1, which is no nest."""
        value = self.coefficients[name]
        if name in self.fixed:
            return name, f"{value:#.6g}", "fixed", "", ""
        if name in self.nests_at_one:
            return name, f"{value:#.6g}", "at its bound", "", ""
        error, robust = self.standard_errors[name], self.robust_standard_errors[name]
        if not robust:
            ratio = ""
        elif name in self.nests:
            ratio = f"{(value - 1) / robust:.1f} against 1"
        else:
            ratio = f"{value / robust:.1f}"
        return name, f"{value:#.6g}", f"{error:#.4g}", f"{robust:#.4g}", ratio

    def _blocks(self) -> list[Block]:
        state = "converged" if self.converged else "NOT converged"
        people = f" ({number(self.people)} people)" if self.people != self.individuals else ""
        kind = "Nested" if self.nests else "Multinomial"
        title = (
            f"{kind} logit of {self.individuals:,} individuals{people}: {state} after "
            f"{self.passes} passes, on the {self.engine} engine."
        )
        coefficients = [self._row_of(name) for name in self.coefficients]
        statistics = [
            ("log-likelihood", f"{self.log_likelihood:,.3f}"),
            ("at equal shares", f"{self.null_log_likelihood:,.3f}"),
            ("rho squared", f"{self.rho_squared:.4f}"),
        ]
        if self.scaled_log_likelihood != self.log_likelihood:
            statistics.insert(1, ("with weights of mean 1", f"{self.scaled_log_likelihood:,.3f}"))
        if self.clusters is not None:
            statistics.append(("clusters, for the robust errors", f"{self.clusters:,}"))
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
    for nest, members in model.nests.items():
        found[nest] = ", ".join(sorted(members))
    if model.money.unit:
        found["money.unit"] = model.money.unit
    return dict(sorted(found.items()))
