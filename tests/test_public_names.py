"""Every public name can be found, by Python and by a reader of `help()`."""

import importlib
import inspect
import pydoc
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import jlspark

PUBLIC = [
    (package, name)
    for package in ("jlspark", "jlspark.spark", "jlspark.ml", "jlspark.sklearn")
    for name in importlib.import_module(package).__all__
    if name != "__version__"
]
CLASSES = [
    path
    for path in map(".".join, PUBLIC)
    if inspect.isclass(pydoc.locate(path)) and path != "jlspark.InputError"
]


@pytest.mark.parametrize("package, name", PUBLIC)
def test_a_docstring_has_each_parameter_the_result_and_an_example(package, name):
    public = getattr(importlib.import_module(package), name)
    doc = inspect.getdoc(public)
    assert ">>> " in doc
    if inspect.isclass(public) and issubclass(public, jlspark.Model):  # only a fit makes one
        assert "Attributes\n---" in doc
    elif public is not jlspark.InputError:
        signature = inspect.signature(public)
        explained = r"(?m)^\**(\w+, )*{}\b(, \w+)*( :|$)".format
        assert [p for p in signature.parameters if not re.search(explained(p), doc)] == []
        if not inspect.isclass(public) and signature.return_annotation != "None":
            assert "Returns\n---" in doc


def methods(cls):
    """The methods that `help()` lists, less those that Spark or scikit-learn wrote."""
    for name, method in inspect.getmembers(cls, inspect.isroutine):
        if not name.startswith("_") and method.__module__.startswith("jlspark"):
            yield name, method


@pytest.mark.parametrize("path", CLASSES)
def test_help_names_every_parameter_of_a_class_and_of_its_methods(path):
    public = pydoc.locate(path)
    for label, described in [(path, public), *methods(public)]:
        parameters = list(inspect.signature(described).parameters)
        if inspect.isfunction(described):
            del parameters[0]  # self
        doc = inspect.getdoc(described)
        assert doc, label
        for entries in re.findall(r"(?ms)^Parameters\n-+\n(.*?)\n\n", doc):
            assert re.findall(r"(?m)^\S.*$(?!\n    )", entries) == [], label  # with no explanation
        assert [p for p in parameters if not re.search(rf"\b{p}\b", doc)] == [], label


def test_the_reference_lists_every_public_name():
    pages = (Path(__file__).parents[1] / "docs/api").glob("*.rst")
    text = "".join(page.read_text() for page in pages)
    paths = re.findall(r"(?m)^\.\. auto\w+:: ([\w.]+)", text)
    listed = {pydoc.locate(path) for path in paths}
    assert [pair for pair in PUBLIC if pydoc.locate(".".join(pair)) not in listed] == []


def test_type_checkers_see_the_names_that_python_does():
    imports = re.findall(r"from (\S+) import (\w+) as \2", Path(jlspark.__file__).read_text())
    assert sorted(name for _, name in imports) == jlspark.__all__
    for module, name in imports:
        assert getattr(jlspark, name) is getattr(importlib.import_module(module), name)


def test_the_names_load_from_a_zip_file_that_holds_no_source(tmp_path):
    with zipfile.PyZipFile(tmp_path / "package.zip", "w") as archive:
        archive.writepy(Path(jlspark.__file__).parent)
        assert all(name.endswith(".pyc") for name in archive.namelist())
    script = f"""
import sys
sys.path.insert(0, {archive.filename!r})
import jlspark
assert ".zip" in jlspark.__file__ and "numpy" not in sys.modules
assert jlspark.min_dim(1_000_000, eps=0.1) == 11511 and "kmeans" in dir(jlspark)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
