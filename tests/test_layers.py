"""Imports point one way, and only the engines know Spark."""

import ast
import doctest

import persincent_spark
from tests.support import ROOT

LAYERS = ("kernels", "engines", "tables", "allocation", "choice", "offers", "report", "cli")
PACKAGE = ROOT / "persincent_spark"


def imports():
    for layer in LAYERS:
        for path in (PACKAGE / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    base = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                    for alias in node.names:
                        yield layer, path.name, (base + alias.name).split(".")


def test_no_layer_imports_a_later_one():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for layer, file, name in imports():
        if name[0] == "persincent_spark" and name[1] in LAYERS:
            assert LAYERS.index(name[1]) <= LAYERS.index(layer), (layer, file, name)


def test_kernels_are_numpy_only_and_spark_stays_in_the_engines():
    for layer, file, name in imports():
        assert layer == "engines" or name[0] not in ("pyspark", "py4j"), file
        assert layer != "kernels" or name[0] not in ("pyarrow", "pandas", "scipy"), file


def test_every_export_is_there_and_its_examples_run():
    runner = doctest.DocTestRunner()
    for name in persincent_spark.__all__:
        exported = getattr(persincent_spark, name)
        assert exported.__doc__, name
        for example in doctest.DocTestFinder().find(exported, globs={name: exported}):
            runner.run(example)
    assert runner.failures == 0 < runner.tries
