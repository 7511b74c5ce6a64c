"""What the regression tables of maketables and of statsmodels' summary_col read from a result."""

import sys
from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class TableFacts:
    """What a regression table shows of a result besides its coefficients.

    Attributes
    ----------
    endog_names, exog_names : str, list of str
        The response's name and the rows' names. ``summary_col`` reads them from a result's model.
    nobs : int
        The number of observations.
    cov_type : str
        The covariance type.
    n_clusters : int or None
        The number of clusters, if the standard errors are clustered.
    absorbed : list of str
        The names of the absorbed factors.
    statistics : dict
        Further statistics under maketables' keys, such as "ll" for the log-likelihood.
    variable_labels : dict
        The labels that the user gave to the data's variables, by variable name.
    """

    endog_names: str
    exog_names: list[str]
    nobs: int
    cov_type: str
    n_clusters: int | None
    absorbed: list[str]
    statistics: dict[str, float]
    variable_labels: dict[str, str] = field(default_factory=dict)


class Tabulated:
    """maketables' plug-in hooks, for any result that has `tidy` and `_table_facts`."""

    tidy: Any

    def _table_facts(self) -> TableFacts:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.tidy().iloc[:, :6].set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        table[["ci90l", "ci90u"]] = self.tidy(0.1).iloc[:, 4:6].to_numpy()
        return table.rename(index=str)

    def __maketables_stat__(self, key: str) -> Any:
        facts = self._table_facts()
        covariance = facts.cov_type
        if facts.n_clusters:
            covariance += f" ({facts.n_clusters})"
        statistics = {"N": facts.nobs, "se_type": covariance, "n_clusters": facts.n_clusters}
        return (statistics | facts.statistics).get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._table_facts().endog_names

    @property
    def __maketables_fixef_string__(self) -> str | None:
        # pyfixest writes a combination of factors as a^b. The same spelling shares its table row.
        return "+".join(self._table_facts().absorbed).replace(":", "^") or None

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return self._table_facts().variable_labels

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._table_facts().cov_type, "clustervar": None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "se_type"]


def hide_from_maketables() -> None:
    """Raise AttributeError if maketables is the code that reads a result's `pvalues`.

    maketables turns to a result's plug-in hooks only if none of its built-in readers accepts the
    result. Its reader for statsmodels accepts anything with `params`, `bse` and `pvalues`, and
    would then show a model with absorbed effects as having none, and a dropped term as 0. The
    `pvalues` property therefore calls this function first, so that the reader declines.
    """
    reader = sys._getframe(1)
    while reader.f_back and reader.f_code.co_name in ("pvalues", "__getattr__"):
        reader = reader.f_back
    if reader.f_globals.get("__name__") == "maketables.extractors":
        raise AttributeError("maketables reads this result through its plug-in hooks.")
