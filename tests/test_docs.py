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
    assert set(shown.splitlines()) - printed == {"..."}


@pytest.mark.parametrize(
    ("name", "expected"),
    [("wage_equation", "Average Marginal Effects"), ("wide_study", "wald_godambe")],
)
def test_notebooks_run(name, expected, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "docs" / "examples" / f"{name}.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert any(expected in data.get("text/html", "") for data in shown)
    assert any("image/png" in data for data in shown)


def test_the_manual_builds_without_warnings(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "sphinx", "-q", "-W", ROOT / "docs", tmp_path], check=True
    )
    reference = (tmp_path / "api.html").read_text(encoding="utf8")
    assert all(f"nbcreg.{name}" in reference for name in nbcreg.__all__)


def test_the_version_is_the_packages():
    assert nbcreg.__version__ == version("nbcreg")
