"""The Python interface, as a pandas or PySpark user meets it."""

import ast
import dataclasses
import inspect
import pydoc
import re
import typing
import warnings

import pandas as pd
import pytest

import persincent_spark as ps
from persincent_spark.cli import settings
from persincent_spark.cli.flags import CommandParser, keywords
from persincent_spark.engines.options import EngineOptions
from persincent_spark.options import described, pick, takes, whole_number
from tests.evaluation.trials import COSTS, trial
from tests.support import CASES, ROOT, frame, slow_on_spark

COMMUTERS = CASES / "commuters.csv"
FUNCTIONS = [getattr(ps, name) for name in ps.__all__ if name.islower()]
HOSTILE = "<b>\x1b[2J"


@dataclasses.dataclass(frozen=True)
class GreetingArguments(EngineOptions):
    name: str = dataclasses.field(metadata=described("whom to greet", metavar="NAME"))
    _: dataclasses.KW_ONLY
    times_over: int = whole_number("how often", default=1, least=1)


def test_one_field_gives_the_keyword_the_flag_the_settings_key_and_the_help(tmp_path):
    @takes(GreetingArguments)
    def greet(name, **keywords):
        """Say hello."""
        return pick(GreetingArguments, {"name": name, **keywords}).times_over

    def parser_of(name):
        parser = CommandParser(name, "say hello")
        parser.add_options(GreetingArguments)
        parser.finish()
        return parser

    def by_command(*words):
        args = settings.parse("greet", ["ana", *words], ["greet"], parser_of)
        return greet(**keywords(args, GreetingArguments))

    (tmp_path / "s.toml").write_text("times-over = 3")
    assert [greet("ana"), greet("ana", times_over=2)] == [1, 2]
    assert [by_command("--config", str(tmp_path / "s.toml")), by_command("--times-over", "4")] == [
        3,
        4,
    ]
    assert (
        "times_over: how often" in greet.__doc__ and "how often" in parser_of("greet").format_help()
    )
    assert inspect.signature(greet).parameters["times_over"].default == 1
    with pytest.raises(ps.InputError, match="times_over must be a whole number of at least 1"):
        greet("ana", times_over=0)
    with pytest.raises(ps.InputError, match="unknown option time_over; is it times_over"):
        greet("ana", time_over=2)


@pytest.mark.parametrize("command", ["solve", "offer", "simulate", "evaluate"])
def test_help_shows_a_few_everyday_flags_first(command, cli):
    usage, _, everyday, *others = cli(command, "--help").out.split("\n\n")
    assert len(usage) < 80 and everyday.startswith("everyday options")
    assert "--budget" in everyday and everyday.count("\n  --") <= 12
    titles = [part.partition(":")[0] for part in others]
    assert titles[-3:] == ["reading files", "engine and Spark", "settings and printing"]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_every_parameter_is_named_and_typed(function):
    signature = inspect.signature(function)
    for parameter in signature.parameters.values():
        assert parameter.kind != parameter.VAR_KEYWORD
        assert parameter.annotation not in (typing.Any, parameter.empty), parameter
    assert signature.return_annotation not in (typing.Any, signature.empty)


@pytest.mark.parametrize("name", ["engine", "plan", "kernel"])
def test_none_is_refused_where_it_is_not_the_default(name):
    with pytest.raises(ps.InputError, match=f"{name}.* must be .*, not None"):
        ps.solve(COMMUTERS, budget=5, **{name: None})


def test_help_shows_the_keywords():
    shown = pydoc.render_doc(ps.solve, renderer=pydoc.plaintext)
    assert "utility: str | None = None" in shown
    assert "utility: the column of intrinsic utility, in money" in shown
    assert len(inspect.signature(ps.solve).parameters) == 64
    assert "utility" not in inspect.signature(ps.load).parameters


@pytest.mark.parametrize(
    ("given", "in_python", "in_shell"),
    [
        ({"utility": "u"}, "(given as utility=)", "(given as --utility)"),
        ({"round_to": -1}, "round_to must be positive", "--round-to must be positive"),
        ({"cost": "a", "social": "b"}, "cost= and social=", "--cost and --social"),
        ({"individual": "social"}, "column with social=", "column with --social"),
    ],
)
def test_errors_use_the_callers_spelling(given, in_python, in_shell, cli, tmp_path):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]
    assert in_shell in cli("solve", COMMUTERS, *flags, "--out", tmp_path / "run").err
    with pytest.raises(ps.InputError) as error:
        ps.solve(COMMUTERS, **given)
    assert in_python in str(error.value) and "--" not in str(error.value)


def test_an_error_on_an_executor_uses_it_too(spark, cli, tmp_path, sizes):
    sizes.parallel_text_bytes = 0
    rows = "".join(
        f"{who},car,1,2\n" for who in range(20_000)
    )  # past the head that the driver reads
    (path := tmp_path / "in.csv").write_text(f"individual,alternative,utility,social\n{rows}x,y\n")
    result = cli("solve", path, "--engine", "spark", "--out", tmp_path / "run")
    assert "--separator and --header-row" in result.err
    with pytest.raises(ps.InputError, match="separator= and header_row="):
        ps.solve(path, engine="spark")


def test_no_message_has_a_flag_written_into_it():
    for path in (ROOT / "persincent_spark").rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
        for call in calls if path.parent.name != "cli" else ():
            if getattr(call.func, "id", "") in ("InputError", "RunError", "warn"):
                assert not re.search(r"--[a-z]", ast.unparse(call)), (path, call.lineno)


def test_the_advice_works_as_it_is_written(tmp_path):
    run = ps.solve(COMMUTERS, 5)
    run.save(tmp_path / "run")
    with pytest.raises(ps.InputError, match="pass overwrite=True to replace it"):
        run.save(tmp_path / "run")
    run.save(tmp_path / "run", overwrite=True)


def test_warnings_point_at_the_callers_line():
    table = pd.read_csv(COMMUTERS)
    calls = [
        lambda: ps.solve(table, 5, time_limit=1),  # in a dataclass's __post_init__
        lambda: ps.solve(table.assign(social=-table.social), 5, social="social"),  # after a pass
        lambda: ps.solve(table, 5, exact=True).at(budget=9),
    ]
    for call in calls:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            call()
        (warning,) = caught
        assert (warning.filename, warning.lineno) == (__file__, call.__code__.co_firstlineno)


@slow_on_spark
def test_a_run_has_the_functions_as_methods(engine, tmp_path):
    with ps.solve(pd.read_csv(COMMUTERS), 5, engine=engine) as run:
        assert run.engine == engine
        assert run.explain("dee").next_budget == 6
        assert run.verify().upper_bound == 18.5
        assert frame(run.to_frame(), "individual").incentive.tolist() == [1, 3, 0, 0]
    run = ps.solve(COMMUTERS, 5)
    run.save(folder := tmp_path / "run")
    assert run.compare(at_budget=True) == ps.compare(folder, at_budget=True) != run.compare()
    assert run.plot() == ps.figure(folder, "curve") != run.plot("curve", max_budget=4)
    assert (
        run.write_report(tmp_path / "a.html").bytes
        == ps.write_report(folder, tmp_path / "b.html").bytes
    )


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """One of each, with a name that must stay text."""
    people, folder = ps.generate(3000, seed=1), tmp_path_factory.mktemp("results")
    people["alternative"] = people.alternative.replace({"transit": HOSTILE})
    model = {
        "data": {"individual": "individual", "alternative": "alternative", "chosen": "chosen"},
        "utility": {"reference": "car", "generic": {"time": "time"}},
        "money": {"scale": 4.0},
        "social": {"indicator": "social"},
    }
    run, fit = ps.solve(people, 30), ps.estimate(model, data=people)
    offers, policy = ps.offer(people, 30), run.policy()
    evaluation = ps.evaluate(trial(2000, 1).assign(group=HOSTILE), 500, costs=COSTS)
    made = [
        *(
            run,
            run.summary,
            run.explain(run.summary.split_item.individual),
            run.verify(),
            run.compare(),
        ),
        *(
            fit,
            ps.prepare(model, fit, data=people),
            offers,
            offers.summary,
            ps.simulate(people, 30),
        ),
        *(ps.explain(offers, 7), evaluation, evaluation.summary, policy, policy.paced(30, 100)),
        policy.decide(7, {}),
        *(run.write_report(folder / "r.html"), ps.generate(5, out=folder / "g.csv")),
    ]
    return {type(each).__name__: each for each in made}


def test_every_result_class_is_exported(results):
    errors = {"InputError", "RunError", "PersincentWarning"}
    assert set(results) == {name for name in ps.__all__ if name[0].isupper()} - errors
    assert all(type(result) is getattr(ps, name) for name, result in results.items())


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("Run", "Welfare gain"),
        ("Summary", "Marginal price"),
        ("Explanation", "From budget"),
        ("Verification", "The run is verified"),
        ("Comparison", "Proportional subsidy"),
        ("Fit", "log-likelihood"),
        ("Prepared", "3,000 synthetic individuals"),
        ("Offers", "Expected spend"),
        ("OfferSummary", "Overspend risk"),
        ("Simulation", "Share of the gain"),
        ("Evaluation", "Measured gain"),
        ("EvaluationSummary", "From targeting"),
    ],
)
def test_results_print_readably_and_keep_users_text_as_text(name, words, results):
    result = results[name]
    printed, html = str(result), result._repr_html_()
    assert words in printed and words in html
    assert "\x1b" not in printed + repr(result) and "<b>" not in html and "--" not in printed
    assert name not in ("Fit", "Explanation") or ("<b>\\x1b" in printed and "&lt;b&gt;" in html)


def test_tables_come_as_frames(results):
    fit, comparison, told = (results[name] for name in ("Fit", "Comparison", "Explanation"))
    assert fit.to_frame().set_index("name").value.to_dict() == fit.coefficients
    assert fit.to_frame().robust_standard_error.tolist() == [*fit.robust_standard_errors.values()]
    costs = comparison.to_frame().set_index("name").regulator_cost
    assert costs["tax"] == comparison["tax"].regulator_cost < 0
    by_group = comparison.to_frame(by_group=True).groupby("name").regulator_cost.sum()
    assert by_group.to_dict() == pytest.approx(costs.to_dict())
    assert told.to_frame().cost.tolist() == [option.cost for option in told.options]
    assert results["Simulation"].to_frame().rule.tolist() == ["perfect information", "menu"]
    assert len(results["Offers"].to_frame()) == results["Offers"].summary.offers
    assert len(results["Prepared"].to_frame()) == results["Prepared"].rows
