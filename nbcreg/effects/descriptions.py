"""What a table of effects says of each row, and of the fit behind it."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ..fitting.fitted import Fitted
from ..report.tables import Grid
from ..storage.migrations import Document

# A grid such as np.linspace(0.1, 0.9, 9) is off in its last digits, which labels do not show.
_LABEL_DIGITS = 12


@dataclass(frozen=True)
class Key:
    """An effect's variable or level, and what tells it from others: a value of `q`, or a group."""

    term: Any
    within: dict[str, Any] = field(default_factory=dict)

    @property
    def label(self) -> Any:
        """The effect's name in a table, such as "train, q=0.5"."""
        parts = [f"{name}={value}" for name, value in self.within.items()]
        return ", ".join([str(self.term), *parts]) if parts else self.term

    def to_document(self) -> Document:
        """Return this label of an effect as plain data, for saving the results to a file.

        `term` is the effect's variable or level. `within` tells it from that term's other effects,
        as {"q": 0.5} or {"region": "north"} does, and is saved as (name, value) pairs. A value that
        is neither a number nor a string, such as a date, is saved as its text.
        """
        within = [
            (name, value if isinstance(value, int | float | str) else f"{value}")
            for name, value in self.within.items()
        ]
        return {"term": self.term, "within": within}


def functional_keys(q: Any, y: Any) -> list[dict[str, Any]]:
    """Return a label such as {"q": 0.25} for each quantile `q` or cutoff `y` in a list.

    A single value needs no label, and gives [{}]. Values are rounded for display, unless that would
    make two of them equal.
    """
    name, given = ("q", q) if y is None else ("y", y)
    if not np.ndim(given):
        return [{}]
    values = np.asarray(given).tolist()
    rounded = [float(f"{v:.{_LABEL_DIGITS}g}") if isinstance(v, float) else v for v in values]
    return [{name: value} for value in (rounded if len(set(rounded)) == len(values) else values)]


@dataclass(frozen=True, eq=False)
class About:
    """The facts that a summary of effects prints around them.

    `settings` are the lines of its heading, `grids` are further tables, and `notes` are its
    sentences and warnings.
    """

    response: str
    nobs: int
    cov_type: str
    n_clusters: int | None
    absorbed: list[str]
    settings: dict[str, object]
    notes: list[str]
    grids: list[Grid] = field(default_factory=list)

    @classmethod
    def of(cls, fitted: Fitted, settings: dict[str, object], notes: list[str]) -> "About":
        """Collect the facts that a printed summary shows around a table of effects.

        The response's name, the numbers of rows and clusters, the type of covariance and the
        factors with absorbed fixed effects are read from `fitted`. So the effects should use that
        fit's rows and covariance. `settings` maps the labels of further lines in the heading to
        their values, and `notes` are the summary's sentences and warnings.
        """
        absorbed = fitted.dataset.absorbed
        problem = fitted.problem
        return cls(
            response=fitted.dataset.response.name,
            nobs=problem.nobs,
            cov_type=problem.options.cov_type,
            n_clusters=problem.covariance.n_clusters,
            absorbed=absorbed.names if absorbed else [],
            settings=settings,
            notes=notes,
        )

    def to_document(self) -> Document:
        """Return plain data, whose keys are part of the file format."""
        return asdict(self)

    @classmethod
    def from_document(cls, document: Document) -> "About":
        """Undo `to_document`."""
        facts = ("response", "nobs", "cov_type", "n_clusters", "absorbed", "settings", "notes")
        grids = [Grid(**grid) for grid in document["grids"]]
        return cls(**{name: document[name] for name in facts}, grids=grids)
