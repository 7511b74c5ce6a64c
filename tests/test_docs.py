"""The manual and the docstrings must run, and must show what the package really prints."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

import nbcreg

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
NOTEBOOKS = sorted(ROOT.glob("docs/examples/*.ipynb"))


def code_blocks(page, language):
    """Return the text of each of a Markdown page's fenced blocks in the given language."""
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf8"), re.DOTALL)


def docstrings_with_examples():
    """Return a doctest for each of the package's docstrings that has a `>>>` example."""
    names = [module.name for module in pkgutil.walk_packages(nbcreg.__path__, "nbcreg.")]
    modules = [importlib.import_module(name) for name in names if "._kernels." not in name]
    finder = doctest.DocTestFinder()
    # With empty globals, an example has to import what it uses, as a reader who copies it must.
    doctests = [test for module in [nbcreg, *modules] for test in finder.find(module, globs={})]
    return [test for test in doctests if test.examples]


PAGES_WITH_PYTHON = [
    page for page in [README, *sorted(ROOT.glob("docs/*.md"))] if code_blocks(page, "python")
]


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    """Run an example in an empty directory, and close its figures afterwards."""
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.usefixtures("sandbox")
@pytest.mark.parametrize("docstring", docstrings_with_examples(), ids=lambda test: test.name)
def test_docstring_examples_print_what_they_show(docstring):
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    report = []
    outcome = doctest.DocTestRunner(verbose=False, optionflags=flags).run(
        docstring, out=report.append
    )
    assert outcome.failed == 0, "".join(report)


@pytest.mark.slow
@pytest.mark.usefixtures("sandbox")
@pytest.mark.filterwarnings("ignore:The estimate for 'period 4' rests on one cluster")
@pytest.mark.filterwarnings("ignore:The effect depends on .* '(law|[ep]401k)' is")
@pytest.mark.parametrize("page", PAGES_WITH_PYTHON, ids=lambda page: page.name)
def test_snippets_run(page):
    """A page's snippets run in order in one namespace. Any warning from nbcreg is an error."""
    namespace = {}
    for snippet in code_blocks(page, "python"):
        exec(snippet, namespace)
    assert "nbcreg" in namespace


@pytest.mark.filterwarnings("ignore:The effect depends on .* 'e401k' is")
@pytest.mark.parametrize("page", [README, ROOT / "docs" / "start.md"], ids=lambda page: page.name)
def test_the_first_pages_show_what_their_examples_print(page, capsys):
    for code, shown in zip(code_blocks(page, "python"), code_blocks(page, "text"), strict=True):
        exec(code, {})
        printed = [line.rstrip() for line in capsys.readouterr().out.splitlines()]
        assert printed == shown.splitlines()


@pytest.mark.parametrize(("position", "name"), [(0, "wide_wages.py"), (1, "rand_health.py")])
def test_the_readmes_examples_are_its_scripts(position, name):
    script = (ROOT / "docs" / "examples" / name).read_text("utf8")
    assert script.endswith(code_blocks(README, "python")[position])


@pytest.fixture(scope="module")
def kernel():
    """One Jupyter kernel for all notebooks, since importing takes longer than their analyses."""
    manager = AsyncKernelManager()
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MPLBACKEND")  # The kernel's default backend puts figures in the notebook.
        run_sync(manager.start_kernel)(extra_arguments=["--HistoryManager.enabled=False"])
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


def execute(notebook, kernel):
    """Replace a notebook's outputs by those of a new run, which starts with no variables."""
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    client = NotebookClient(notebook, km=kernel, timeout=300)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()


def figures_and_numbers(notebook):
    """Return the count of a notebook's figures, and the decimal numbers in its cells' results."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    figures = sum("image/png" in output.get("data", {}) for output in outputs)
    results = [output for output in outputs if output.output_type == "execute_result"]
    text = " ".join(result.data["text/plain"] for result in results)
    return figures, [float(number) for number in re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", text)]


@pytest.mark.slow
@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_notebooks_show_what_they_compute(file, kernel):
    notebook = nbformat.read(file, as_version=4)
    stored_figures, stored_numbers = figures_and_numbers(notebook)
    execute(notebook, kernel)
    figures, numbers = figures_and_numbers(notebook)
    assert figures == stored_figures > 0
    assert numbers == pytest.approx(stored_numbers, rel=0.01, abs=1e-4)


@pytest.mark.slow
def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", ROOT / "docs", tmp_path]
    subprocess.run(command, check=True)
    reference = (tmp_path / "api.html").read_text(encoding="utf8")
    assert [name for name in nbcreg.__all__ if f"nbcreg.{name}" not in reference] == []


def test_the_version_is_that_of_pyproject():
    pyproject = (ROOT / "pyproject.toml").read_text(encoding="utf8")
    assert f'\nversion = "{nbcreg.__version__}"\n' in pyproject


def test_the_readme_names_the_pythons_that_the_package_declares():
    root = Path(__file__).parents[1]
    project = (root / "pyproject.toml").read_text(encoding="utf8")
    declared = re.findall(r"Programming Language :: Python :: (3\.\d+)", project)
    assert f'requires-python = ">={declared[0]}"' in project
    assert f"Python {declared[0]} to {declared[-1]} " in (root / "README.md").read_text("utf8")


def test_the_links_of_pages_outside_the_manual_lead_somewhere():
    """Sphinx checks the manual's own links."""
    for page in (README, ROOT / "CONTRIBUTING.md", ROOT / "benchmarks" / "README.md"):
        for path, anchor in re.findall(r"\]\(([^)#:]+)#?([^)]*)\)", page.read_text("utf8")):
            target = page.parent / path
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf8"), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in titles]
                assert anchor in anchors, f"{page.name}: {path}#{anchor}"
