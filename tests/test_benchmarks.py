"""The command that runs the studies, and the manual's agreement with the pages that it wrote."""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from shared.findings import Table, at_least, at_most, by_row, with_mean

ROOT = Path(__file__).parents[1]
BENCHMARKS, APPENDIX = ROOT / "benchmarks", ROOT / "docs" / "appendix"
STUDIES = sorted(
    file for own in ("evidence", "speed") for file in BENCHMARKS.glob(f"{own}/[!_]*.py")
)
QUOTING_PAGES = ["README.md", "docs/calibration.md", "docs/coverage.md", "docs/speed.md"]
MADE_UP_STUDY = '''"""A made-up study."""
from shared.effort import samples
from shared.findings import Table, at_most, by_row

def size():
    """Size."""
    table = by_row({"plain": 5.04, "skewed": SKEWED}, "design", columns=["LR"])
    yield Table(table, samples(1000))
    yield at_most("The size", table, 7.5)

PARTS = [size]
'''


def test_a_target_names_every_cell_that_misses_it_worst_first():
    table = by_row({"a": [5.0, 8.0], "b": [9.0, 7.5]}, "design", columns=["LR", "Wald"])
    target = at_most("The size", table, 7.5)
    assert (target.is_met, target.measured) == (False, "9.0 (b, LR); 8.0 (a, Wald)")


def test_a_met_target_names_its_worst_cell():
    target = at_least("The coverage", pd.Series({"a": 95.0, "b": 100 * 0.9}), 90)
    assert (target.is_met, target.measured) == (True, "90.0 (b)")


@pytest.mark.parametrize("figures", [np.nan, pd.Series([1.0, np.nan]), pd.Series(dtype=float)])
@pytest.mark.parametrize("bound", [at_most, at_least])
def test_a_missing_figure_misses_its_target(bound, figures):
    assert not bound("The size", figures, 1).is_met


def test_a_table_is_written_as_markdown():
    rows = {("a", 10): [4.26, 0.5], ("b", 20): [np.nan, 1.0]}
    frame = with_mean(by_row(rows, "design", "rows", columns=["size", "ratio"]))
    assert Table(frame, 300, {"ratio": ".2f"}).markdown().splitlines() == [
        "Samples in each cell: 300.",
        "",
        "| design | rows | size | ratio |",
        "| --- | --- | --- | --- |",
        "| a | 10 | 4.3 | 0.50 |",
        "| b | 20 |  | 1.00 |",
        "| mean |  | 4.3 | 0.75 |",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("skewed", "options", "status", "in_index"),
    [
        ("7.0", [], 0, "None is missed."),
        ("9.0", [], 1, "| The size is at most 7.5 | 9.0 (skewed, LR) |"),
        ("9.0", ["--tiny"], 0, None),
        ("1 / 0", ["--tiny"], 2, None),
    ],
    ids=["met", "missed", "tiny", "broken"],
)
def test_the_command_writes_the_appendix_and_fails_on_a_miss(
    tmp_path, skewed, options, status, in_index
):
    copy, appendix = tmp_path / "benchmarks", tmp_path / "docs" / "appendix"
    shutil.copytree(BENCHMARKS, copy)
    appendix.mkdir(parents=True)
    (copy / "evidence" / "made_up.py").write_text(MADE_UP_STUDY.replace("SKEWED", skewed))
    command = [sys.executable, copy / "run.py", "made_up", *options]
    assert subprocess.run(command, capture_output=True).returncode == status
    if in_index is None:
        assert not list(appendix.iterdir())
    else:
        assert f"| skewed | {skewed} |" in (appendix / "made_up.md").read_text("utf8")
        assert in_index in (appendix / "index.md").read_text("utf8")


def test_studies_import_only_from_the_shared_folder():
    forbidden = {"evidence", "speed", "tools", "run", "runpy", "", *(own.stem for own in STUDIES)}
    for file in [*STUDIES, *BENCHMARKS.glob("shared/*.py")]:
        nodes = list(ast.walk(ast.parse(file.read_text("utf8"))))
        modules = [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
        modules += [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
        assert not {name.split(".")[0] for name in modules} & forbidden, file.name


def test_the_appendix_has_a_page_for_each_study_and_no_other():
    pages = sorted(page.stem for page in APPENDIX.glob("*.md"))
    assert pages == sorted(["index", *(study.stem for study in STUDIES)])


@pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.stem)
def test_a_page_describes_its_study_as_the_code_does(study):
    module = ast.parse(study.read_text("utf8"))
    parts = {name.id for name in module.body[-1].value.elts}
    page = " ".join((APPENDIX / f"{study.stem}.md").read_text("utf8").split())
    for node in [module, *(own for own in module.body if getattr(own, "name", None) in parts)]:
        title, _, text = ast.get_docstring(node).partition("\n")
        assert " ".join(f"# {title.removesuffix('.')} {text}".split()) in page


def unsupported_figures(passage):
    """Return the passage's decimal numbers that are on none of the appendix pages that it links."""
    linked = re.findall(r"appendix/(\w+\.md)", passage)
    recorded = " ".join((APPENDIX / name).read_text("utf8") for name in linked)
    decimal = r"(?<![\w.])\d+\.\d+(?!\.?\d)"
    prose = re.sub(r"`[^`]*`|Python \S+ to \S+", "", passage)
    return sorted(set(re.findall(decimal, prose)) - set(re.findall(decimal, recorded)))


def test_a_figure_that_the_appendix_lacks_is_found():
    passage = "The size is [at most 7.5](appendix/small_studies.md), and not 77.77."
    assert unsupported_figures(passage) == ["77.77"]


@pytest.mark.parametrize("page", QUOTING_PAGES)
def test_quoted_figures_are_those_of_the_appendix(page):
    """Each section, and each row of a table, must link the pages from which it quotes."""
    text = (ROOT / page).read_text("utf8")
    if page == "README.md":  # Its examples' figures are tested with the examples.
        text = text[text.index("## Why switch") :]
    passages = re.split(r"^#+ |^\|", text, flags=re.MULTILINE)
    assert {own[:50]: found for own in passages if (found := unsupported_figures(own))} == {}
