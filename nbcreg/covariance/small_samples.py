"""What a result says when its estimates rest on few rows or on few clusters."""

import math

from .._support.checks import listing
from .._support.warnings import InferenceWarning, NbcregWarning, with_label
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.problem import RowProblem
from .clusters import FEW_CLUSTERS, FEW_EFFECTIVE


def small_sample_warnings(
    names: list[str], degrees: list[DegreesOfFreedom], problem: RowProblem
) -> list[NbcregWarning]:
    """Return warnings for the named estimates that have no p-value, or one that is too small.

    `degrees` has an entry for each name, with the effective numbers of `rows` and `clusters` that
    carry the estimate's variance. If one row or one cluster determines an estimate, that variance
    cannot be measured, and there is no p-value. If the effective clusters are few, the p-value is
    too small. This is reported only where the sample has at least `FEW_CLUSTERS`, since with fewer,
    `few_clusters_warnings` covers all estimates at once.
    """
    by_name = dict(zip(names, degrees, strict=True))
    warnings: list[NbcregWarning] = []
    if on_one_row := [name for name in by_name if by_name[name].on_one_row]:
        warnings.append(one_row(on_one_row))
    if on_one_cluster := [name for name in by_name if by_name[name].on_one_cluster]:
        warnings.append(one_cluster(on_one_cluster))
    on_few_clusters = [name for name in by_name if rests_on_few_clusters(by_name[name])]
    if on_few_clusters and (problem.covariance.n_clusters or 0) >= FEW_CLUSTERS:
        fewest = min(by_name[name].clusters for name in on_few_clusters)
        warnings.append(few_effective_clusters(on_few_clusters, fewest, problem))
    return warnings


def few_rows_sentences(names: list[str], degrees: list[DegreesOfFreedom]) -> list[str]:
    """Explain, for a summary, why some of the named estimates have a t distribution."""
    rows = {
        name: reference.rows
        for name, reference in zip(names, degrees, strict=True)
        if math.isfinite(reference.rows) and math.isfinite(reference.df)
    }
    if not rows:
        return []
    return [
        f"The estimate for {listing(list(rows))} rests on few rows or events (effectively as few "
        f"as {min(rows.values()):.1f} rows). Its p-value and interval allow for that, with a t or "
        "F distribution."
    ]


def few_clusters_warnings(problem: RowProblem) -> list[NbcregWarning]:
    """Warn that the clusters are few, unless the fit already applies the remedy."""
    n_clusters = problem.covariance.n_clusters
    # CR2 and survey designs already use t, with degrees of freedom that reflect the clusters.
    has_own_df = problem.options.cov_type == "CR2" or problem.options.strata is not None
    if n_clusters is None or n_clusters >= FEW_CLUSTERS or has_own_df:
        return []
    remedy = few_clusters_remedy(problem)
    if problem.options.use_t and "use_t" in remedy:
        return []
    return [
        InferenceWarning(
            f"There are only {n_clusters} clusters. With fewer than {FEW_CLUSTERS}, cluster-robust "
            f"p-values are too small. {remedy}"
        )
    ]


def rests_on_few_clusters(degrees: DegreesOfFreedom) -> bool:
    """Return whether an estimate's effective clusters are too few for its reference distribution.

    They must be under `FEW_EFFECTIVE`, and under half of the degrees of freedom that the test
    assumes. Finite degrees of freedom without `hotelling` come from `use_t`. That is the user's own
    choice of reference, so it is never flagged.
    """
    is_default = math.isinf(degrees.df) or degrees.hotelling
    return is_default and degrees.clusters < FEW_EFFECTIVE and 2 * degrees.clusters < degrees.df


def few_clusters_remedy(problem: RowProblem) -> str:
    """Return the advice that ends a warning that few clusters make p-values too small.

    The best remedy is Bell and McCaffrey's (2002) CR2 covariance, which corrects each cluster's
    residuals for their leverage. It needs rows in memory, a constant error scale, one-way clusters
    and no survey strata. Where one of these fails, the advice is to change that, or to use the t
    distribution in place of the normal (`use_t`), as a fit with strata already does.
    """
    groups = problem.options.groups
    is_two_way = groups is not None and groups.ndim == 2
    if not problem.in_memory:
        return "Pass use_t=True."
    if problem.models_error_scale:
        if is_two_way:
            return "Pass use_t=True."
        return "Pass use_t=True, or leave out scale= and use cov_type='CR2'."
    if problem.options.strata is not None:
        return "Leave out the strata, and fit with cov_type='CR2' on clusters of distinct labels."
    if is_two_way:
        return "Pass use_t=True, or cluster one way with cov_type='CR2'."
    return "Fit with cov_type='CR2', and name the clusters in cov_kwds={'groups': ...}."


def few_effective_clusters(names: list[str], clusters: float, problem: RowProblem) -> NbcregWarning:
    """Return the warning that a few clusters hold most of the named estimates' variance.

    `clusters` is the least effective number of clusters among them (Carter et al., 2017). For one
    estimate that is 1 / Σ γ_g², where γ_g is cluster g's share of its variance. `problem` decides
    which remedy is available.
    """
    message = (
        f"The estimate for {listing(names)} rests on about {clusters:.1f} effective clusters, so "
        f"cov_type='cluster' gives p-values that are too small. {few_clusters_remedy(problem)}"
    )
    return with_label(InferenceWarning(message), "few effective clusters")


def one_cluster(names: list[str]) -> NbcregWarning:
    """Warn that the named estimates have no p-value, because one cluster determines each."""
    message = (
        f"The estimate for {listing(names)} rests on one cluster, whose own shock cannot be told "
        "from the effect. No cluster covariance can measure its error, so there is no p-value or "
        "interval. Add treated clusters, or cluster at a finer level if that can be defended."
    )
    return with_label(InferenceWarning(message), "rests on one cluster")


def one_row(names: list[str]) -> NbcregWarning:
    """Warn that the named estimates have no p-value, because one row determines each."""
    message = (
        f"The estimate for {listing(names)} rests on one row, whose error cannot be told from the "
        "effect. No robust covariance can measure its variance, so there is no p-value or "
        "interval. Merge a rare level with another, or transform a column that has an outlier."
    )
    return with_label(InferenceWarning(message), "rests on one row")
