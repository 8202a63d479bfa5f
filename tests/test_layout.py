"""What the import check cannot see."""

import ast
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "jlspark"


def private(name):
    return name.startswith("_") and not name.startswith("__")


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "id", None) or getattr(node, "attr", "")


def used(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jlspark"):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls"):
            yield node.attr


def test_no_module_reads_anothers_underscore_names():
    trees = {path: ast.parse(path.read_text()) for path in SOURCE.rglob("*.py")}
    ours = {name for tree in trees.values() for name in defined(tree) if private(name)}
    ours.discard("_jvm")  # pyspark's own
    found = {path.name: ours & set(used(t)) - set(defined(t)) for path, t in trees.items()}
    assert {name: names for name, names in found.items() if names} == {}
