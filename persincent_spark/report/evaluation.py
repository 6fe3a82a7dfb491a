"""The page about an evaluation."""

from collections.abc import Iterator

from persincent_spark.analysis.evaluation.summary import TOO_FEW, EvaluationSummary, Z
from persincent_spark.engines.base import Engine
from persincent_spark.report.cells import PageTable, amounts
from persincent_spark.report.document import Page, Report, Section, Shown, Tile, claimed
from persincent_spark.report.drawing import Spec
from persincent_spark.report.units import Units, label, readable

TITLE = "A policy, measured"
_ONE_POINT = "The measured gain with its 95% range, and the prediction."


def _range(units: Units, value: float, error: float) -> str:
    return f"{units.total.signed(value - Z * error)} to {units.total.text(value + Z * error)}"


def _sign(value: float, error: float) -> int:
    """Whether its 95% interval lies above 0, or below; 0 if it holds 0."""
    return (value > Z * error) - (value < -Z * error)


def _answer(s: EvaluationSummary, units: Units) -> Iterator[str]:
    gain, error, text = s.measured_gain, s.standard_error, units.total.text
    said = f"With 95% confidence, the true gain is {_range(units, gain, error)}."
    if not _sign(gain, error):
        said += " So these data do not show that the policy gains anything."
    how = {
        1: "more than that range allows",
        0: "which is within that range",
        -1: "less than that range allows",
    }
    against = how[_sign(s.predicted_gain - gain, error)]
    yield f"{said} The prediction was {text(s.predicted_gain)}, {against}."
    if s.has_baseline and (s.targeting_gain or s.targeting_standard_error):
        added, its_error = s.targeting_gain or 0.0, s.targeting_standard_error or 0.0
        verdict = {
            1: "Targeting does better",
            0: "These data cannot tell whether targeting does better",
            -1: "The targeted policy does worse",
        }
        yield (
            f"Given out at random, {units.cost_text(s.untargeted_spent or 0.0)} would gain "
            f"{text(s.untargeted_gain or 0.0)}. {verdict[_sign(added, its_error)]}: the "
            f"difference is {_range(units, added, its_error)}."
        )
    elif not s.has_baseline and not s.holdout:
        yield f"What targeting adds is not measured, since {s.why_no_baseline}."
    if other := s.against:
        difference = other.difference, other.difference_standard_error
        verdict = {
            1: "This policy does better",
            0: "These data cannot tell which does better",
            -1: "This policy does worse",
        }
        yield (
            f"The policy from {label(other.column)} gains {text(other.measured_gain)}. "
            f"{verdict[_sign(*difference)]}: the difference is {_range(units, *difference)}."
        )


def _tiles(s: EvaluationSummary, units: Units) -> dict[str, Tile]:
    money, total = units.money, units.total
    limit = (
        "with no budget limit"
        if s.budget is None
        else f"of a budget of {units.cost_text(s.budget)}"
    )
    interval = _range(units, s.measured_gain, s.standard_error)
    tiles = {
        "spent": Tile.rounded("Spent", s.spent, money.up(s.spent), money, limit),
        "measured_gain": Tile.of("Measured gain", s.measured_gain, total, interval),
        "predicted_gain": Tile.of("Predicted gain", s.predicted_gain, total, "by the model"),
    }
    if s.has_baseline:
        interval = _range(units, s.targeting_gain or 0.0, s.targeting_standard_error or 0.0)
        tiles["untargeted_gain"] = Tile.of("Untargeted", s.untargeted_gain, total, "at random")
        tiles["targeting_gain"] = Tile.of("From targeting", s.targeting_gain, total, interval)
    tiles["standard_error"] = Tile.of(
        "Standard error", s.standard_error, total, "of the measured gain"
    )
    return tiles


def _groups(s: EvaluationSummary, units: Units) -> PageTable:
    found, total = sorted(s.groups or (), key=lambda each: -each.spent), units.total
    gains = [None if each.is_too_few else each.measured_gain for each in found]
    errors = [None if each.is_too_few else Z * (each.standard_error or 0.0) for each in found]
    title, cells = amounts("Measured", total, gains)
    cells = [TOO_FEW if each.is_too_few else cell for each, cell in zip(found, cells, strict=True)]
    columns = [
        ("Group", [label(each.group) for each in found]),
        amounts("Spent", units.money, (each.spent for each in found)),
        amounts("Predicted", total, (each.predicted_gain for each in found)),
        (title, cells),
        amounts("Give or take", total, errors),
    ]
    if s.has_baseline:
        untargeted = [None if each.is_too_few else each.untargeted_gain for each in found]
        columns.append(amounts("Untargeted", total, untargeted))
    note = "Ranges have 95% confidence each, so about one in twenty misses by chance."
    return PageTable.of("groups", *columns, note=note)


def _sections(s: EvaluationSummary, units: Units) -> Iterator[Section]:
    if held := s.holdout:
        whom = "everyone" if held.among == "everyone" else "those whom the policy may pay"
        said = (
            f"Among {whom}, {held.treated:,} who were not held out had a mean outcome of "
            f"{readable(held.treated_mean)}, and {held.held_out:,} who were had "
            f"{readable(held.held_out_mean)}."
        )
        yield Section("How was it measured?", [said, Shown("curve", _ONE_POINT)])
    elif s.curve_points < 2:
        said = "There is no curve, since these data measure no other budget."
        yield Section("What does each budget gain?", [said, Shown("curve", _ONE_POINT)])
    else:
        caption = "The measured gain at each budget with its 95% range, and the prediction."
        if s.has_baseline:
            caption += " The dashed line is the gain from giving the budget out at random."
        if s.settings["limited"]:
            caption += " The curves ignore the limits; the point keeps them."
        yield Section("What does each budget gain?", [Shown("curve", caption)])
    if s.groups:
        yield Section("Where does the gain come from?", [_groups(s, units)])


def write_evaluation_page(
    summary: EvaluationSummary,
    drawn: Spec,
    engine: Engine,
    out: str,
    title: str | None,
    overwrite: bool,
) -> Report:
    """Publish the page at `out`."""
    units = Units.named(summary.money_unit, summary.welfare_unit, 0.0, "benefit")
    spent = units.money.text(abs(units.money.up(summary.spent)))
    does = "gain" if summary.measured_gain >= 0 else "lose"
    how = "against its hold-out" if summary.holdout else "on an experiment"
    page = Page(
        title=title or TITLE,
        sentence=f"{'Saving' if summary.spent < 0 else 'Spending'} {spent} is measured to {does} "
        f"{units.total.text(abs(summary.measured_gain))}.",
        answer=[*_answer(summary, units)],
        doubts=[
            f"This was measured {how}, and holds for people like those in it.",
            *(f"Take care: {note}." for note in summary.notes),
        ],
        tiles=_tiles(summary, units),
        sections=[*_sections(summary, units)],
        assumptions=[*summary.assumptions(), f"The input has {summary.individuals:,} individuals."],
        input=summary.input,
        figures={"curve": drawn},
    )
    with claimed(engine, out, summary.input["location"], overwrite) as target:
        return target.write(page)
