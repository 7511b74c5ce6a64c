"""What maketables and statsmodels' summary_col ask of a result."""

import sys
from dataclasses import dataclass
from functools import cache
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class TableFacts:
    """`summary_col` reads the first two from a result's model."""

    endog_names: str
    exog_names: list[str]
    nobs: int
    cov_type: str
    n_clusters: int | None
    absorbed: list[str]
    statistics: dict[str, float]


class Tabulated:
    """maketables' plug-in protocol, for whatever has `tidy` and its facts."""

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
        kind = facts.cov_type + f" ({facts.n_clusters})" * bool(facts.n_clusters)
        known = {"N": facts.nobs, "se_type": kind, "n_clusters": facts.n_clusters}
        return (known | facts.statistics).get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._table_facts().endog_names

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._table_facts().absorbed) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._table_facts().cov_type, "clustervar": None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "se_type"]


def claim_maketables() -> None:
    """Put the plug-in ahead of maketables' reader for statsmodels, if the user has imported it.

    That reader takes whatever has params, bse and pvalues, and knows of no absorbed effects. So
    this is called when it asks for the last of those, before any table is made.
    """
    if (extractors := sys.modules.get("maketables.extractors")) is not None:
        _register(extractors)


@cache
def _register(extractors: Any) -> None:
    if hasattr(extractors, "PluginExtractor") and hasattr(extractors, "_EXTRACTOR_REGISTRY"):
        plugin = extractors.PluginExtractor()
        plugin.can_handle = lambda model: isinstance(model, Tabulated)
        extractors._EXTRACTOR_REGISTRY.insert(0, plugin)
