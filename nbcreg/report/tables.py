"""A statsmodels Summary in which names stay text in HTML and LaTeX."""

import csv
import html
import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .._support.checks import check_probability
from .._support.typing import Array
from ..covariance.estimates import Estimates
from ..covariance.null_distributions import critical, two_sided

_WIDTH = 78
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: "{" + character + "}" for character in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def number(value: float) -> str:
    if math.isnan(value):
        return "nan"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def probability(value: float) -> str:
    return "<1e-300" if value < 1e-300 else f"{value:.1e}" if value < 1e-3 else f"{value:.3f}"


def confidence_limits(estimates: Array, errors: Array, alpha: float, df: Any = math.inf) -> Array:
    check_probability("alpha", alpha)
    return estimates[:, None] + np.outer(errors * critical(alpha, df), [-1, 1])


def coefficient_frame(
    estimates: Array, errors: Array, names: Any, alpha: float, df: Any = math.inf
) -> pd.DataFrame:
    """With finite degrees of freedom the statistic is t, and they get a column."""
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimates / errors
    values = [
        estimates,
        errors,
        z,
        two_sided(z, df),
        *confidence_limits(estimates, errors, alpha, df).T,
    ]
    law = "t" if np.isfinite(df).any() else "z"
    columns = ["coef", "std err", law, f"P>|{law}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    frame = pd.DataFrame(np.column_stack(values), names, columns)
    if law == "t":
        frame.insert(3, "df", np.array([f"{own:.1f}" for own in df * np.ones(len(z))], object))
    return frame


def estimates_frame(estimates: Estimates, names: Any, alpha: float) -> pd.DataFrame:
    return coefficient_frame(
        estimates.values, estimates.standard_errors, names, alpha, estimates.df
    )


def tidy_frame(frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Return a `coefficient_frame` under pyfixest's names."""
    ends = [f"{100 * share:.1f}%" for share in (alpha / 2, 1 - alpha / 2)]
    names = ["Estimate", "Std. Error", "t value", "Pr(>|t|)", *ends]
    frame = frame.drop(columns="df", errors="ignore").set_axis(names, axis=1)
    return frame.rename_axis("Coefficient")


@dataclass(frozen=True)
class Grid:
    """Cells as text. `aligns` has an l or an r for each column."""

    rows: list[list[str]]
    aligns: str
    headers: list[str] | None = None

    @classmethod
    def of_settings(cls, settings: dict[str, object]) -> "Grid":
        """Lay out label and value pairs in two columns, the first half on the left."""
        pairs = [[f"{label}:", str(value)] for label, value in settings.items()]
        half = (len(pairs) + 1) // 2
        right = [*pairs[half:], ["", ""]]
        return cls([a + b for a, b in zip(pairs[:half], right, strict=False)], "lrlr")

    @classmethod
    def of_frame(
        cls, frame: pd.DataFrame, probabilities: Sequence[str] = (), corner: str = ""
    ) -> "Grid":
        formats = [
            probability if name in probabilities else str if dtype.kind in "iOT" else number
            for name, dtype in frame.dtypes.items()
        ]
        rows = [
            [str(label), *(show(value) for show, value in zip(formats, values, strict=True))]
            for label, *values in frame.itertuples()
        ]
        return cls(rows, "l" + "r" * frame.shape[1], [corner, *map(str, frame.columns)])

    def widths(self, total: int = 0) -> list[int]:
        """Return the columns' widths, stretched evenly to fill `total` characters."""
        cells = [self.headers, *self.rows] if self.headers else self.rows
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        spare = max(total - sum(widths) - 2 * (len(widths) - 1), 0)
        return [w + (spare + j) // len(widths) for j, w in enumerate(widths)]

    def as_table(self, title: str | None, total: int) -> SimpleTable:
        layout = {
            "colwidths": self.widths(total),
            "colsep": "  ",
            "data_aligns": self.aligns,
            "header_align": "r",
            "data_fmts": ["%s"],
            "table_dec_above": "=",
            "table_dec_below": "=",
        }
        return SimpleTable(self.rows, self.headers, title=title, txt_fmt=layout)

    def as_html(self, title: str | None) -> str:
        def line(cells: list[str], tag: str) -> str:
            sides = ("left" if align == "l" else "right" for align in self.aligns)
            return "<tr>{}</tr>".format(
                "".join(
                    f'<{tag} style="text-align:{side}">{_html(cell)}</{tag}>'
                    for cell, side in zip(cells, sides, strict=True)
                )
            )

        lines = [f"<caption>{_html(title)}</caption>"] if title else []
        lines += [line(self.headers, "th")] if self.headers else []
        lines += [line(row, "td") for row in self.rows]
        return "\n".join(['<table class="simpletable">', *lines, "</table>"])

    def as_latex(self) -> str:
        def line(cells: list[str]) -> str:
            return " & ".join(cell.translate(_LATEX) for cell in cells) + r" \\"

        head = [line(self.headers), r"\hline"] if self.headers else []
        lines = [r"\hline", *head, *map(line, self.rows), r"\hline"]
        return "\n".join([rf"\begin{{tabular}}{{{self.aligns}}}", *lines, r"\end{tabular}"])


def _html(text: str) -> str:
    # Notebooks would typeset whatever lies between two dollar signs.
    return html.escape(text).replace("$", "<span>$</span>")


def _csv_cell(text: str) -> str:
    """A spreadsheet would run text that begins like a formula. An apostrophe keeps it text."""
    try:
        float(text)
    except ValueError:
        return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return text


class Report(Summary):
    """Tables under a title, with numbered notes."""

    def __init__(self, title: str, grids: list[Grid], notes: list[str]) -> None:
        super().__init__()
        self._title, self._grids, self._notes = title, [g for g in grids if g.rows], notes
        self._extra: list[str] = []
        total = max(_WIDTH, *(sum(g.widths()) + 2 * len(g.aligns) - 2 for g in self._grids))
        self.tables = [
            grid.as_table(None if i else title, total) for i, grid in enumerate(self._grids)
        ]
        wrapped = [
            textwrap.fill(f"[{i}] {note}", total, subsequent_indent="    ", break_on_hyphens=False)
            for i, note in enumerate(notes, start=1)
        ]
        self.extra_txt = "\n".join(["Notes:", *wrapped]) if notes else None

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add lines below the notes. Unlike in statsmodels they replace none, as some warn."""
        self._extra += etext
        self.extra_txt = "\n".join(filter(None, [self.extra_txt, *etext]))

    def as_text(self) -> str:
        parts = [table.as_text() for table in self.tables]
        # Neighbouring tables share the rule between them.
        parts = [part.rsplit("\n", 1)[0] for part in parts[:-1]] + parts[-1:]
        return "\n".join(parts + (["", self.extra_txt] if self.extra_txt else []))

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        tables = [g.as_html(None if i else self._title) for i, g in enumerate(self._grids)]
        notes = "".join(f"<li>{_html(note)}</li>" for note in self._notes)
        extra = [f"<p>{_html(line)}</p>" for line in self._extra]
        return "\n".join([*tables, f"<ol>{notes}</ol>" if notes else "", *extra])

    def as_csv(self) -> str:
        rows = [[self._title]]
        for grid in self._grids:
            rows += [grid.headers, *grid.rows] if grid.headers else grid.rows
        rows += [[f"[{i}] {note}"] for i, note in enumerate(self._notes, start=1)]
        rows += [[line] for line in self._extra]
        file = io.StringIO()
        csv.writer(file, lineterminator="\n").writerows([map(_csv_cell, row) for row in rows])
        return file.getvalue()

    def as_latex(self) -> str:
        title = rf"\textbf{{{self._title.translate(_LATEX)}}}"
        tables = "\n\n\\medskip\n".join([title, *(grid.as_latex() for grid in self._grids)])
        notes = [f"[{i}] {note}".translate(_LATEX) for i, note in enumerate(self._notes, start=1)]
        notes += [line.translate(_LATEX) for line in self._extra]
        return "\n\n".join([f"\\begin{{center}}\n{tables}\n\\end{{center}}", *notes])


class FrameReport(summary2.Summary):
    """statsmodels' summary of DataFrames, in which names stay text too."""

    def _grids(self) -> list[Grid]:
        grids = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            index, form = bool(settings["index"]), settings["float_format"] or "%s"
            rows = [
                [str(label)] * index + [form % v if isinstance(v, float) else str(v) for v in cells]
                for label, *cells in frame.itertuples()
            ]
            headers = [""] * index + list(map(str, frame.columns)) if settings["header"] else None
            grids.append(Grid(rows, "l" * index + "r" * frame.shape[1], headers))
        return grids

    def as_html(self) -> str:
        tables = [grid.as_html(None if i else self.title) for i, grid in enumerate(self._grids())]
        return "\n".join([*tables, *(f"<p>{_html(line)}</p>" for line in self.extra_txt)])

    def as_latex(self, label: str = "") -> str:
        caption = rf"\caption{{{(self.title or '').translate(_LATEX)}}}\label{{{label}}}"
        tables = "\n\n".join(grid.as_latex() for grid in self._grids())
        table = "\n".join([r"\begin{table}", caption, tables, r"\end{table}"])
        return "\n\n".join([table, *(line.translate(_LATEX) for line in self.extra_txt)])


class Displayed:
    """Prints as its `summary()`, in a terminal and in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
