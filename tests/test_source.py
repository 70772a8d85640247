"""The source can be audited: its types say something, its public names are explained, and its imports have an order."""

import ast
import graphlib
import importlib.util
import inspect
import re
import tomllib
from collections import Counter
from pathlib import Path

import pytest

from tests.support import source

LARGEST_SHARE_OF_ANY = 0.03
TREES = source.trees()
EXPORTS = source.exports()
METHODS = source.public_methods()
FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)


def is_any(annotation):
    return annotation is not None and ast.unparse(annotation).strip("'\"") in ("Any", "typing.Any")


def annotations(tree):
    for node in ast.walk(tree):
        annotation = node.returns if isinstance(node, FUNCTIONS) else getattr(node, "annotation", None)
        if annotation is not None:
            yield annotation


def test_few_annotations_are_a_bare_any():
    found = [(module, annotation) for module, tree in TREES.items() for annotation in annotations(tree)]
    bare = Counter(module for module, annotation in found if is_any(annotation))
    assert bare.total() / len(found) <= LARGEST_SHARE_OF_ANY, bare.most_common()


def test_any_goes_by_no_other_name():
    aliases = []
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            assigned = isinstance(node, ast.Assign | ast.AnnAssign) and is_any(node.value)
            renamed = isinstance(node, ast.alias) and node.name == "Any" and node.asname
            if assigned or renamed:
                aliases.append(f"{module}:{node.lineno}")
    assert not aliases, aliases


def public_functions(scope):
    for node in scope.body:
        if isinstance(node, ast.ClassDef):
            yield from public_functions(node)
        elif isinstance(node, FUNCTIONS) and (not node.name.startswith("_") or node.name.endswith("__")):
            yield node


def test_no_public_function_returns_any():
    vague = [
        f"{module}.{function.name}"
        for module, tree in TREES.items()
        for function in public_functions(tree)
        if function.returns is None or is_any(function.returns)
    ]
    assert not vague, "\n".join(vague)


def section(value, heading):
    """Return the indented text under a heading of the docstring."""
    match = re.search(rf"^{heading}:\n((?: .*\n|\n)*)", (inspect.getdoc(value) or "") + "\n", re.MULTILINE)
    return match[1].strip("\n") if match else ""


def entries(value, heading):
    return set(re.findall(r"^ {4}\**(\w+)(?: \(.*?\))?:\s+\S", section(value, heading), re.MULTILINE))


def arguments(value):
    if inspect.isclass(value) and not inspect.isfunction(value.__init__) and not issubclass(value, tuple):
        return set()  # It has the constructor of `object` or of an exception.
    names = inspect.signature(value).parameters
    return {name for name in names if name not in ("self", "cls") and not name.startswith("_")}


@pytest.mark.parametrize("name", [*EXPORTS, *METHODS])
def test_a_docstring_gives_each_argument_and_what_is_returned(name):
    value = (EXPORTS | METHODS)[name]
    assert inspect.getdoc(value), f"{name} has no docstring"
    named = entries(value, "Args")
    if inspect.isclass(value):
        named = {
            name for base in value.__mro__ for heading in ("Args", "Attributes") for name in entries(base, heading)
        }
    missing = arguments(value) - named
    assert not missing, f"{name} lacks {sorted(missing)} under Args:"
    if not inspect.isclass(value) and inspect.signature(value).return_annotation not in (None, "None"):
        assert section(value, "Returns") or section(value, "Yields"), f"{name} lacks Returns:"


@pytest.mark.parametrize("name", [name for name, value in EXPORTS.items() if not inspect.isclass(value)])
def test_a_verb_has_an_example(name):
    assert ">>>" in section(EXPORTS[name], "Example"), f"{name} lacks Example:"


def imported_by(module, path, known):
    """Return the known modules that a module imports anywhere, in functions and for type checkers too."""
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    found = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                submodule = f"{origin}.{alias.name}"
                found.add(submodule if submodule in known else origin)
    return (found & set(known)) - {module}


def test_every_package_is_in_the_wheel():
    root = Path(__file__).parents[1]
    listed = tomllib.loads((root / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(path.parent.relative_to(root).parts) for path in root.glob("jaxpmm/**/__init__.py")}
    assert set(listed) == found | {"jaxpmm.kernels"}


def test_imports_make_no_circle():
    paths = source.modules()
    graph = {module: imported_by(module, path, paths) for module, path in paths.items()}
    # The package loads its exports lazily, from the list in its stub.
    graph["jaxpmm"] = imported_by("jaxpmm.stub", paths["jaxpmm"].with_suffix(".pyi"), paths)
    assert "jaxpmm.data.trial" in graph["jaxpmm"]
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])), pytrace=False)
