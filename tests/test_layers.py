"""Imports point one way and never in a circle, and only the engines know Spark."""

import ast
import doctest
import graphlib
import re
import sys

import persincent_spark
from tests.support import CASES, ROOT, run_process

LAYERS = (
    *("kernels", "storage", "engines", "tables", "allocation", "serving", "analysis"),
    *("choice", "offers", "report", "api", "cli"),
)
PACKAGE = ROOT / "persincent_spark"
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """The modules that it imports anywhere: inside functions and for type checkers too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in inner)


def layer(module):
    """Its package's place in LAYERS. Modules at the top, such as `errors`, come before them all."""
    name = [*module.split("."), ""][1]
    return LAYERS.index(name) if name in LAYERS else -1


def test_no_layer_imports_a_later_one():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for module in MODULES.keys() - {"persincent_spark", "persincent_spark.__main__"}:
        for imported in MODULES.keys() & set(imports(module)):
            assert layer(imported) <= layer(module), (module, imported)


def test_no_imports_form_a_cycle():
    graph = {module: MODULES.keys() & set(imports(module)) for module in MODULES}
    graph["persincent_spark"] = set()  # it imports each name on first use
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_kernels_are_numpy_only_and_spark_stays_in_the_engines():
    for module in MODULES:
        libraries = {name.partition(".")[0] for name in imports(module)}
        assert ".engines." in module or "pyspark" not in libraries, module
        assert ".engines." in module or module.endswith(".hadoop") or "py4j" not in libraries, (
            module
        )
        assert ".kernels." not in module or not libraries & {"pyarrow", "pandas", "scipy"}, module


def test_only_a_run_touches_its_data():
    users = [
        module
        for module, path in MODULES.items()
        if re.search(r"\._data\b", path.read_text("utf-8"))
    ]
    assert users == ["persincent_spark.api.run"]


def test_every_public_name_has_a_docstring():
    for module, path in MODULES.items():
        tree = ast.parse(path.read_text(encoding="utf-8"))
        # The last of each name, since overloads come before their function.
        named = {
            node.name: node
            for node in tree.body
            if isinstance(node, ast.FunctionDef | ast.ClassDef)
        }
        for name, node in named.items():
            assert name.startswith("_") or ast.get_docstring(node), (module, name)


def test_every_export_is_there_and_its_examples_run():
    runner = doctest.DocTestRunner()
    for name in persincent_spark.__all__:
        exported = getattr(persincent_spark, name)
        assert exported.__doc__, name
        for example in doctest.DocTestFinder().find(exported, globs={name: exported}):
            runner.run(example)
    assert runner.failures == 0 < runner.tries


SOLVE_AND_LIST = """
import sys
from persincent_spark import solve
from persincent_spark.cli.main import main
table, settings, out = sys.argv[1:]
run = solve(table, 5, limits=[{"measure": "shifted", "max": 1}])
print(run, run.verify(), run.explain("ana"), file=sys.stderr)
assert main(["solve", table, "--config", settings, "--out", out, "--quiet", "--json"]) == 0
print(*sys.modules)
"""


def test_solving_imports_nothing_of_the_report_of_offers_or_of_choice_models(tmp_path):
    (tmp_path / "solve.toml").write_text("budget = 5")
    arguments = CASES / "commuters.csv", tmp_path / "solve.toml", tmp_path / "run"
    result = run_process(sys.executable, "-c", SOLVE_AND_LIST, *arguments)
    assert result.status == 0, result.err
    loaded = {
        LAYERS[layer(name)]
        for name in result.out.split()
        if name.count(".") and name in MODULES and layer(name) >= 0
    }
    assert "allocation" in loaded
    assert not loaded & {"report", "offers", "choice"}
