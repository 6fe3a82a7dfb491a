"""A fitted logit, and its file."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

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
        log_likelihood, null_log_likelihood, rho_squared: The null model has equal shares.
        converged, passes: Whether Newton's method ended at the maximum, and after how many passes.
        individuals, people, rejected: Valid records, their total weight, and records left out.
        observed_shares, predicted_shares: By alternative.
        scale: The money that a unit of utility is worth, if the model has `[money]`.
        value_of_time: In money per hour, if the model names travel time.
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
    money_unit: str | None
    definitions: Mapping[str, str]  # the expressions behind the terms
    model: str | None  # where the model and the records were, unless in memory
    data: str | None
    engine: str

    def to_dict(self) -> dict[str, Any]:
        """The content of the fit's JSON file."""
        return with_checksum({"format_version": FORMAT_VERSION, "kind": KIND, **asdict(self)})

    def to_bytes(self) -> bytes:
        """The fit's JSON file."""
        return to_json(self.to_dict()).encode() + b"\n"

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the JSON file that `prepare` takes."""
        publish_json(path, self.to_dict(), overwrite, self.model, self.data)

    def to_frame(self) -> "pandas.DataFrame":
        """One row per coefficient: `name`, `value`, `standard_error`, `robust_standard_error`."""
        columns = {"value": self.coefficients, "standard_error": self.standard_errors}
        columns["robust_standard_error"] = self.robust_standard_errors
        return to_pandas(
            {"name": n} | {c: by[n] for c, by in columns.items()} for n in self.coefficients
        )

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
        unit = self.money_unit
        statistics = [
            ("log-likelihood", f"{self.log_likelihood:,.3f}"),
            ("at equal shares", f"{self.null_log_likelihood:,.3f}"),
            ("rho squared", f"{self.rho_squared:.4f}"),
        ]
        if self.scale is not None:
            statistics.append(("worth of a unit of utility", number(self.scale, unit)))
        if self.value_of_time is not None:
            statistics.append(("value of time", f"{number(self.value_of_time, unit)} an hour"))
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
