"""The manual's appendix: a page for each study, and an index that lists the missed targets."""

import inspect
import platform
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

import joblib
import pandas as pd

import nbcreg
from nbcreg._kernels import runtime
from shared.findings import Table, Target

APPENDIX = Path(__file__).parents[2] / "docs" / "appendix"
_MET, _MISSED = "met", "**missed**"
_INDEX = """# Appendix: tables of evidence

`python benchmarks/run.py` writes this page and those that it lists, so do not edit them. Each page
describes its study, gives its tables, and says which of its targets the figures meet.

Sizes, powers and coverages are percentages. Tests are at the 5% level and confidence intervals at
the 95% level, unless a page says otherwise. A rate near 5% or 95% has a Monte Carlo standard error
of 2.2 points in 100 samples, 1.3 in 300, 1.0 in 500 and 0.7 in 1000. A target makes no allowance
for that error. A size such as 200 × 250 means rows × columns.

{studies}

## Missed targets

{missed}

```{{toctree}}
:hidden:
:glob:

*
```
"""


def heading(documented: object, level: int) -> str:
    """Return a docstring as Markdown. Its first line is the heading."""
    title, _, text = (inspect.getdoc(documented) or "").partition("\n")
    return f"{'#' * level} {title.removesuffix('.')}\n{text}".strip()


def targets_table(targets: list[Target]) -> str:
    rows = [(own.statement, own.measured, _MET if own.is_met else _MISSED) for own in targets]
    return Table(pd.DataFrame(rows, columns=["target", "measured, at worst", "outcome"])).markdown()


def provenance(command: str, seconds: float, packages: list[str], needs_r: bool) -> str:
    """Return the sentences that say how a page was made."""
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    names = ["numpy", "scipy", "pandas", "statsmodels", *packages]
    software = [f"Python {platform.python_version()}", *(f"{n} {version(n)}" for n in names)]
    if needs_r:
        code = "cat(paste0('R ', getRversion(), ', glmnet ', packageVersion('glmnet')))"
        software.append(subprocess.check_output(["Rscript", "-e", code], text=True))
    return (
        f"`{command}` wrote this page with nbcreg {nbcreg.__version__} in {seconds / 60:.1f} "
        f"minutes.\nThe machine had {joblib.cpu_count()} cores "
        f"({found.group(1) if found else platform.processor()}), and the kernels used "
        f"{runtime.instruction_set()}.\nThe software was {', '.join(software)}."
    )


def write_index() -> None:
    """Write the index from the pages, so that it also covers the studies that were not rerun."""
    studies, missed = [], []
    for page in sorted(set(APPENDIX.glob("*.md")) - {APPENDIX / "index.md"}):
        text = page.read_text(encoding="utf8")
        link = f"[{text.splitlines()[0].removeprefix('# ')}]({page.name})"
        rows = [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| ")]
        targets = [row for row in rows if row[-1] in (_MET, _MISSED)]
        own_misses = [(link, *row[:2]) for row in targets if row[-1] == _MISSED]
        minutes = re.findall(r"in ([\d.]+) minutes\.\nThe machine", text)[0]
        n_met = len(targets) - len(own_misses)
        studies.append((link, f"`{page.stem}`", f"{n_met} of {len(targets)}", minutes))
        missed += own_misses
    text = _INDEX.format(
        studies=_plain(studies, ["study", "name for `run.py`", "targets met", "minutes"]),
        missed=_plain(missed, ["study", "target", "measured"]) if missed else "None is missed.",
    )
    (APPENDIX / "index.md").write_text(text, encoding="utf8")


def _plain(rows: list[tuple], columns: list[str]) -> str:
    return Table(pd.DataFrame(rows, columns=columns)).markdown()
