import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import nbcreg

ROOT = Path(__file__).parents[1]
SNIPPETS = {
    page.name: found
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (found := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf8"), re.DOTALL))
}


@pytest.mark.filterwarnings("ignore:The estimate for 'period 4' rests on one cluster")
@pytest.mark.parametrize("page", SNIPPETS)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for snippet in SNIPPETS[page]:
        exec(snippet, scope)
    plt.close("all")
    assert "nbcreg" in scope


def test_the_readme_shows_what_its_example_prints(capsys):
    exec(SNIPPETS["README.md"][0], {})
    printed = {line.rstrip() for line in capsys.readouterr().out.splitlines()}
    shown = re.search(r"```text\n(.*?)```", (ROOT / "README.md").read_text("utf8"), re.DOTALL)[1]
    assert set(shown.splitlines()) <= printed


def test_the_readmes_command_runs_its_example():
    script = (ROOT / "docs" / "examples" / "rand_health.py").read_text("utf8")
    assert script.endswith(SNIPPETS["README.md"][0])


def results_shown(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    figures = sum("image/png" in output.get("data", {}) for output in outputs)
    texts = [o.data["text/plain"] for o in outputs if o.output_type == "execute_result"]
    return figures, [float(n) for n in re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", " ".join(texts))]


@pytest.mark.parametrize("file", sorted(ROOT.glob("docs/examples/*.ipynb")), ids=lambda f: f.stem)
def test_notebooks_show_what_they_compute(file, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(file, as_version=4)
    figures, numbers = results_shown(notebook)
    NotebookClient(notebook, timeout=300).execute()
    assert figures and results_shown(notebook) == (figures, pytest.approx(numbers, 0.01, 1e-4))


def test_the_manual_builds_without_warnings(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "sphinx", "-q", "-W", ROOT / "docs", tmp_path], check=True
    )
    reference = (tmp_path / "api.html").read_text(encoding="utf8")
    assert all(f"nbcreg.{name}" in reference for name in nbcreg.__all__)


def test_the_version_is_the_packages():
    assert nbcreg.__version__ == version("nbcreg")
