"""What the regression tables of maketables and of statsmodels' summary_col read from a result."""

import sys
from dataclasses import dataclass, field
from functools import partial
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


def prefer_hooks_in_maketables() -> None:
    """Make maketables, if it is loaded, read our results through their plug-in hooks.

    It turns to those hooks only if none of its built-in readers accepts a result. Its reader for
    statsmodels accepts anything with `params`, `bse` and `pvalues`, and would show a model with
    absorbed effects as having none, and a dropped term as 0. So that reader is made to decline
    our results. maketables may be imported at any time, so `pvalues` calls this when it is read. By
    then the reader may be about to accept, which is why its other methods defer to the hooks too.
    """
    extractors = sys.modules.get("maketables.extractors")
    for reader in getattr(extractors, "_EXTRACTOR_REGISTRY", []):
        if type(reader).__name__ != "StatsmodelsExtractor" or "can_handle" in vars(reader):
            continue
        hooks = vars(extractors)["PluginExtractor"]()
        for name in vars(type(hooks)):
            if not name.startswith("_") and hasattr(reader, name):
                for_ours = (lambda _: False) if name == "can_handle" else getattr(hooks, name)
                setattr(reader, name, partial(_dispatch, for_ours, getattr(reader, name)))


def _dispatch(for_ours: Any, for_others: Any, model: Any, *arguments: Any) -> Any:
    """Call one method of a maketables reader for our results, and another for all other models."""
    method = for_ours if isinstance(model, Tabulated) else for_others
    return method(model, *arguments)
