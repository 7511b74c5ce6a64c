"""Draw the manual's figures. Needs causaldata and matplotlib."""

import runpy
import warnings
from pathlib import Path

import causaldata
import matplotlib.pyplot as plt

from nbcreg import nbc

DOCS = Path(__file__).parents[2] / "docs"


def visits() -> None:
    results = runpy.run_path(str(DOCS / "examples" / "rand_health.py"))["results"]
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
    results.plot_transformation(ax=left)
    results.treatment_effect("pays", "cdf", y=list(range(13))).plot(ax=right)
    left.set_title("The data choose the scale")
    right.set_title("The effect across the distribution")
    figure.savefig(DOCS / "visits.png", dpi=90)


def castle() -> None:
    results = nbc("homicide ~ post | sid + year", causaldata.castle.load_pandas().data).fit(None)
    results.event_study("post", time="year").plot().savefig(DOCS / "castle.png", dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    visits()
    castle()
