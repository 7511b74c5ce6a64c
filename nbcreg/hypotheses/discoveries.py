"""The result of `discover`."""

from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import listing
from ..report.plots import make_axes, plain_text
from ..report.tables import Displayed, Grid, Report
from ..storage.migrations import Document
from ..storage.outdated import Correction
from ..storage.registry import StoredResult, describe_frame, restore_frame

# A summary names at most this many stand-ins for a discovery, to stay within a few lines.
_MOST_LISTED = 12
# How the note on a significant group that is too large to report begins. Saved files hold it too.
UNREPORTED = "Something near"


class Discoveries(Displayed, StoredResult, kind="discoveries"):
    """Groups of columns, of each of which at least one matters, from ``discover``.

    Attributes
    ----------
    groups : list of lists of str
        The column names of each group, from the most significant group down. The leading column
        comes first, and then those that could stand in for it, the best first. A factor or a spline
        contributes all of its columns.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        losses: list[dict[str, float]],
        groups: list[list[str]],
        settings: dict[str, Any],
        notes: list[str],
    ) -> None:
        """Store the findings of `discover`: groups of candidates, of which at least one matters.

        Correlated candidates (columns or whole terms) can stand in for each other, so each finding
        is a group, led by the one that fits best. The first three arguments have an entry for each
        group. `table` gives the leading candidate, the direction of its effect and its p-value.
        `losses` maps each candidate, the leading one first, to the log-likelihood that is lost if
        it replaces the leading one. `groups` lists the names of their columns. `settings` and
        `notes` are the heading and the footnotes of the summary.
        """
        self._table = table
        self._losses = losses
        self._settings = settings
        self._notes = notes
        self.groups = groups

    def __len__(self) -> int:
        return len(self.groups)

    def tidy(self) -> pd.DataFrame:
        """Return a row for each discovery.

        Returns
        -------
        DataFrame
            ``leading`` is the column or term that fits best. ``direction`` is the sign of its
            effect, "+" or "-", or "varies" for a factor or a turning curve. ``pvalue`` is corrected
            for all candidates. ``size`` counts the group's candidates, and ``alternatives`` lists
            those that could stand in for the leading one.
        """
        alternatives = pd.Series([list(losses)[1:] for losses in self._losses], dtype=object)
        sizes = np.array(list(map(len, self._losses)), int)
        return self._table.assign(size=sizes, alternatives=alternatives)

    def summary(self) -> Report:
        """Return a printable table of the discoveries, with notes on how to read it.

        A discovery is a group of columns or terms that can stand in for each other, of which at
        least one matters. Its row shows the leading one, which fits best, the direction of its
        effect, its p-value corrected for the search, and the group's size. The other members are
        listed in the notes.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        table = self.tidy().set_index("leading")
        notes = [
            "Each row says that at least one candidate of its group matters, given the other rows. "
            "The p-value is the leading candidate's, times the number of candidates (Bonferroni). "
            "A column that is in no group may still matter."
        ]
        if not self.groups:
            # A note that begins with `UNREPORTED` tells of a significant group that was too large
            # to list. It would then be false to say that nothing is significant.
            is_empty = not any(note.startswith(UNREPORTED) for note in self._notes)
            notes = [
                "No column is significant once the search among all is allowed for."
            ] * is_empty
        notes += [
            f"In place of {leading!r}, these fit almost as well: {listing(others, _MOST_LISTED)}."
            for leading, others in table.pop("alternatives").items()
            if others
        ]
        grids = [Grid.of_settings(self._settings), Grid.of_frame(table, ["pvalue"], "leading")]
        return Report("Discoveries", grids, notes + self._notes)

    def plot(self, ax: Any = None) -> Any:
        """Plot how clearly each discovery's leading column beats those that could stand in for it.

        A discovery is a group of candidate columns or terms, of which at least one matters. Each
        group gets a line, labelled with the best-fitting candidate, the direction of its effect and
        its p-value. That candidate is a diamond at 0. Every other is a dot at the log-likelihood
        that is lost by using it instead, so the data cannot tell a dot near 0 from the leader.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        ax = make_axes(ax, max(2.4, 1.2 + 0.35 * len(self)))
        labels = []
        # Each group's `losses` maps its candidates to their losses, with the leading one first.
        for row, losses in enumerate(self._losses):
            ax.plot(
                list(losses.values())[1:], [row] * (len(losses) - 1), "o", color="0.5", alpha=0.6
            )
            ax.plot(0, row, "D", color="C0")
            leading, direction, pvalue = self._table.iloc[row]
            others = f" and {len(losses) - 1} more" if len(losses) > 1 else ""
            labels.append(plain_text(f"{leading} ({direction}){others}, p = {pvalue:.1g}"))
        if not labels:
            ax.text(0.5, 0.5, "no discoveries", ha="center", transform=ax.transAxes)
        ax.set_yticks(range(len(labels)), labels)
        ax.set(xlabel="loss of log-likelihood in place of the leading column")
        ax.set(xlim=(-0.3, max(ax.get_xlim()[1], 6)), ylim=(max(len(labels), 1) - 0.5, -0.5))
        return ax.figure

    def _corrections(self) -> list[Correction]:
        """Return the releases that fixed errors in `discover`, each with what it corrected.

        Loading a result that an earlier release computed warns "Release 0.5.0 corrected
        <subject>.", so that the user knows to search again.
        """
        subject = (
            "discoveries, which could be false beside a skewed or curved column, and missing "
            "beside a stray level or in a large block of near copies"
        )
        return [Correction("0.5.0", subject)]

    def _to_document(self) -> Document:
        """Return the result of `discover` as plain data to save, for `_from_document` to read.

        Each discovery is a group of columns, of which at least one matters. "table" has each
        group's leading candidate, direction and p-value, with the DataFrame converted to plain
        data. "losses" has the log-likelihood that each candidate loses against the leading one, and
        "groups" the columns' names. "settings" and "notes" are the summary's heading and footnotes.
        """
        return {
            "table": describe_frame(self._table),
            "losses": self._losses,
            "groups": self.groups,
            "settings": self._settings,
            "notes": self._notes,
        }

    @classmethod
    def _from_document(cls, document: Document) -> "Discoveries":
        parts = (document[key] for key in ("losses", "groups", "settings", "notes"))
        return cls(restore_frame(document["table"]), *parts)
