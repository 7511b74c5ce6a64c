"""Coefficient tables, and summaries that print as text, HTML, LaTeX or CSV.

The summaries subclass those of statsmodels. Unlike them, they escape the names of variables, so
that a name is never read as markup.
"""

import html
import math
import re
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
        "\r": " ",
        "\n": " ",
    }
)


def number(value: float) -> str:
    """Format a number with four decimals, or in scientific notation if it is tiny or huge."""
    if math.isnan(value):
        return "nan"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def probability(value: float) -> str:
    """Format a p-value with three decimals, or in scientific notation below 0.001."""
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.1e}" if value < 1e-3 else f"{value:.3f}"


def confidence_limits(
    estimates: Array, standard_errors: Array, alpha: float, df: Any = math.inf
) -> Array:
    """Return normal or t confidence intervals with coverage 1 - `alpha`, as an array (m, 2)."""
    check_probability("alpha", alpha)
    return estimates[:, None] + np.outer(standard_errors * critical(alpha, df), [-1, 1])


def coefficient_frame(
    estimates: Array, standard_errors: Array, names: Any, alpha: float, df: Any = math.inf
) -> pd.DataFrame:
    """Return a table of estimates, tests and intervals, with statsmodels' column names.

    If any degrees of freedom are finite, the statistic is called t and a column "df" is added.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = estimates / standard_errors
    pvalues = two_sided(statistics, df)
    limits = confidence_limits(estimates, standard_errors, alpha, df)
    values = np.column_stack([estimates, standard_errors, statistics, pvalues, *limits.T])
    letter = "t" if np.isfinite(df).any() else "z"
    columns = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    frame = pd.DataFrame(values, names, columns)
    if letter == "t":
        df_by_row = df * np.ones(len(statistics))
        frame.insert(3, "df", np.array([f"{value:.1f}" for value in df_by_row], object))
    return frame


def estimates_frame(estimates: Estimates, names: Any, alpha: float) -> pd.DataFrame:
    """Return the `coefficient_frame` of some `Estimates`."""
    return coefficient_frame(
        estimates.values, estimates.standard_errors, names, alpha, estimates.df
    )


def tidy_frame(frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Return a `coefficient_frame` with the column names of pyfixest's `tidy`."""
    ends = [f"{100 * share:.1f}%" for share in (alpha / 2, 1 - alpha / 2)]
    names = ["Estimate", "Std. Error", "t value", "Pr(>|t|)", *ends]
    frame = frame.drop(columns="df", errors="ignore").set_axis(names, axis=1)
    return frame.rename_axis("Coefficient")


@dataclass(frozen=True)
class Grid:
    """One table of a summary, with its cells already formatted.

    Attributes
    ----------
    rows : list of list of str
        The cells.
    aligns : str
        The alignment of each column: "l" for left or "r" for right.
    headers : list of str, optional
        The columns' headings.
    """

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
        """Format a DataFrame, with its index as the first column under the heading `corner`.

        The columns named in `probabilities` are formatted as p-values.
        """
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
        padding = max(total - sum(widths) - 2 * (len(widths) - 1), 0)
        return [w + (padding + j) // len(widths) for j, w in enumerate(widths)]

    def as_table(self, title: str | None, total: int) -> SimpleTable:
        """Return a statsmodels table for plain text, at least `total` characters wide."""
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
        """Return an HTML table, with any title as its caption."""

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
        """Return a LaTeX tabular environment."""

        def line(cells: list[str]) -> str:
            return " & ".join(cell.translate(_LATEX) for cell in cells) + r" \\"

        head = [line(self.headers), r"\hline"] if self.headers else []
        lines = [r"\hline", *head, *map(line, self.rows), r"\hline"]
        return "\n".join([rf"\begin{{tabular}}{{{self.aligns}}}", *lines, r"\end{tabular}"])


def _html(text: str) -> str:
    """Escape text for HTML."""
    # Notebooks would typeset whatever lies between two dollar signs.
    return html.escape(text).replace("$", "<span>$</span>")


def _csv_cell(text: str) -> str:
    """Return a cell that stays one cell of text, whatever separator a spreadsheet expects.

    Text that it would run as a formula gets an apostrophe. The csv module would leave a carriage
    return, a tab or a semicolon unquoted, and what follows one can then start a cell of its own.
    """
    try:
        float(text)
    except ValueError:
        text = re.sub(r"(^|[;\t])(?=[\s\"]*[-=+@])", r"\1'", text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text


class Report(Summary):
    """A summary that consists of a title, tables and numbered notes. Empty tables are left out."""

    def __init__(self, title: str, grids: list[Grid], notes: list[str]) -> None:
        super().__init__()
        self._title = title
        self._grids = [g for g in grids if g.rows]
        self._notes = notes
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
        """Add lines below the notes. Unlike in statsmodels, the existing notes are kept."""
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
        return "".join(",".join(map(_csv_cell, row)) + "\n" for row in rows)

    def as_latex(self) -> str:
        title = rf"\textbf{{{self._title.translate(_LATEX)}}}"
        tables = "\n\n\\medskip\n".join([title, *(grid.as_latex() for grid in self._grids)])
        notes = [f"[{i}] {note}".translate(_LATEX) for i, note in enumerate(self._notes, start=1)]
        notes += [line.translate(_LATEX) for line in self._extra]
        return "\n\n".join([f"\\begin{{center}}\n{tables}\n\\end{{center}}", *notes])


class FrameReport(summary2.Summary):
    """The summary of `summary2`, whose tables are DataFrames, with escaping in HTML and LaTeX."""

    def _grids(self) -> list[Grid]:
        """Format each DataFrame under the settings with which it was added."""
        grids = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            float_format = settings["float_format"] or "%s"
            rows = [
                [str(label), *(float_format % v if isinstance(v, float) else str(v) for v in cells)]
                for label, *cells in frame.itertuples()
            ]
            headers = ["", *map(str, frame.columns)]
            aligns = "l" + "r" * frame.shape[1]
            if not settings["index"]:
                rows = [row[1:] for row in rows]
                headers = headers[1:]
                aligns = aligns[1:]
            grids.append(Grid(rows, aligns, headers if settings["header"] else None))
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
    """A mixin for results that print as their `summary()`, in a terminal and in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
