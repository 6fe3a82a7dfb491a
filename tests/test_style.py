"""Rules of style that Ruff cannot check. docs/design.md gives them."""

import ast
from collections import defaultdict

import pytest

from tests.support import ROOT

SOURCES = {
    str(path.relative_to(ROOT)): ast.parse(path.read_text(encoding="utf-8"))
    for folder in ("persincent_spark", "jobs")
    for path in (ROOT / folder).rglob("*.py")
}
COUNTS = {"len", "max", "min", "int"}  # calls that give a number of repeats, and never a flag


def is_sequence(node):
    is_text = isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)
    return is_text or isinstance(node, ast.JoinedStr | ast.List | ast.Tuple | ast.ListComp)


def is_count(node):
    """Whether it is plainly a number. A bare name may be a flag, so it must say that it counts."""
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", None) in COUNTS
    if isinstance(node, ast.Name | ast.Attribute):
        name = node.id if isinstance(node, ast.Name) else node.attr
        return name.isupper() or name.endswith(("count", "width", "rows", "size", "probes"))
    return isinstance(node, ast.Constant | ast.BinOp)


def is_times_a_flag(node):
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    pairs = (node.left, node.right), (node.right, node.left)
    return any(is_sequence(one) and not is_count(other) for one, other in pairs)


def is_loop_that_only_raises(node):
    return isinstance(node, ast.For) and isinstance(node.body[-1], ast.Raise)


def is_loop_for_an_if(node):
    """As in `for each in things if flag else ()`."""
    if not (isinstance(node, ast.For | ast.comprehension) and isinstance(node.iter, ast.IfExp)):
        return False
    return any(getattr(side, "elts", None) == [] for side in (node.iter.body, node.iter.orelse))


@pytest.mark.parametrize(
    ("is_trick", "example"),
    [
        (is_times_a_flag, "'s' * (count != 1)"),
        (is_times_a_flag, "[line] * has_steps"),
        (is_loop_that_only_raises, "for name in wrong: raise InputError(name)"),
        (is_loop_for_an_if, "for name in names if is_csv else (): write(name)"),
    ],
)
def test_the_source_has_no_such_trick(is_trick, example):
    assert any(map(is_trick, ast.walk(ast.parse(example))))
    found = [
        f"{path}: {ast.unparse(node).splitlines()[0]}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if is_trick(node)
    ]
    assert not found, "\n".join(found)


def test_no_public_class_name_is_used_twice():
    homes = defaultdict(list)
    for path, tree in SOURCES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(path)
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
