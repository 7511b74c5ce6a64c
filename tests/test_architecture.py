import ast
import graphlib
import importlib
import inspect
import re
from pathlib import Path

import nbcreg

PACKAGE = Path(nbcreg.__file__).parent
# From the bottom. The top level, which may import all, is "".
LAYERS = [
    {"_support", "_kernels"},
    {"estimation"},
    {"covariance", "distribution"},
    {"selection"},
    {"controls"},
    {"data"},
    {"formula"},
    {"report", "storage"},
    {"fitting"},
    {"opinions"},
    {"hypotheses"},
    {"effects"},
    {"effects.marginal"},
    {"effects.treatment"},
    {"effects.event_study", "prediction"},
    {"diagnostics"},
    {"summaries", "partitions"},
    {""},
]
FILES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts): file
    for pattern in ("*.py", "*.pyx")
    for file in PACKAGE.rglob(pattern)
}


def imports(name):
    """Return the package's modules that a file imports, wherever in it the statement stands."""
    file, folder = FILES[name], name.split(".")[:-1]
    if file.suffix == ".pyx":
        text = "".join(f.read_text(encoding="utf8") for f in file.parent.glob(f"{file.stem}.p??"))
        return {f"_kernels.{module}" for module in re.findall(r"from \.(\w+) c?import", text)}
    paths = []
    for node in ast.walk(ast.parse(file.read_text(encoding="utf8"))):
        if isinstance(node, ast.Import):
            paths += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = ["nbcreg", *folder][: len(folder) + 2 - node.level] if node.level else []
            module = ".".join(start + ([node.module] if node.module else []))
            paths += [module, *(f"{module}.{alias.name}" for alias in node.names)]
    ours = {path.removeprefix("nbcreg.") for path in paths if path.startswith("nbcreg.")}
    return ours & set(FILES)


def layer(name):
    folder = name.rpartition(".")[0]
    return next(i for i, folders in enumerate(LAYERS) if folder in folders)


def test_imports_point_down_and_form_no_circle():
    graph = {name: imports(name) for name in FILES}
    assert "estimation.problem" in graph["covariance.sandwich"]
    assert [(a, b) for a in graph for b in graph[a] if layer(b) > layer(a)] == []
    graphlib.TopologicalSorter(graph).prepare()


def test_the_top_is_small_and_inheritance_shallow():
    def depth(kind):
        ours = kind.__module__.startswith("nbcreg")
        return ours + max(map(depth, kind.__bases__), default=0)

    assert sum(file.is_file() for file in PACKAGE.iterdir()) <= 10
    modules = [importlib.import_module(f"nbcreg.{name}") for name in FILES if "__" not in name]
    classes = {
        kind for module in modules for _, kind in inspect.getmembers(module, inspect.isclass)
    }
    assert max(map(depth, classes)) == 3


def test_no_two_files_share_a_name():
    names = [file.stem for file in FILES.values() if file.suffix == ".py" and "__" not in file.stem]
    assert sorted(names) == sorted(set(names))
