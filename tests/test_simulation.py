"""Quick versions of the studies in benchmarks/. Limits are about three Monte Carlo errors wide."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nbcreg
from nbcreg import NonparametricBoxCox, PartialPenalizedOLS
from nbcreg.simulation import (
    GaussianDesign,
    g1_inverse,
    g2_inverse,
    paper_design,
    paper_hypotheses,
    rejection_rates,
)

PUBLISHED = {"procedure": "published"}


def rate(design, hypothesis="x1", replications=300, **options):
    table = rejection_rates(design, hypothesis, replications, fit_options=options, progress=False)
    return table.rate.to_numpy()


def test_the_papers_design():
    y, x = paper_design(50000, 4, 0.8, 0.4, "identity")(np.random.default_rng(0))
    assert_allclose(np.cov(x.T), 0.8 ** np.abs(np.subtract.outer(range(4), range(4))), atol=0.02)
    assert_allclose(np.linalg.lstsq(x, y, rcond=None)[0], [2, -2.4, 0, 0], atol=0.03)
    assert_allclose(g1_inverse([-3.5, 0.5, 14]), [-0.5, 0.5, 2])
    assert_allclose(g2_inverse([2, 5]), [1, np.e / 1.5])


def test_cells_of_the_papers_table_1():
    table = rejection_rates(
        paper_design(h1=0.2),
        paper_hypotheses(),
        150,
        methods="lr",
        fit_options=PUBLISHED,
        progress=False,
    )
    assert_allclose(table.rate, [0.6417, 0.2867, 0.4683, 0.465], atol=0.135)
    assert_allclose(table.mc_error, np.sqrt(table.rate * (1 - table.rate) / 150))


def test_cells_of_the_papers_table_5():
    def linear(h1, **options):
        return rejection_rates(
            paper_design(h1=h1),
            ["x1 + x2", "x2 = -2"],
            100,
            methods="lr",
            model=PartialPenalizedOLS,
            fit_options=options,
        ).rate.tolist()

    assert linear(0, scale=1) == [0, 1]
    assert linear(0.4, scale=1)[0] < 0.2 < 0.8 < linear(0.4)[0]


@pytest.mark.parametrize(("rho", "controls"), [(0.5, [0.5] * 5), (0.8, [0.4, 0, 0.4, 0, 0.4])])
def test_the_default_holds_its_size_where_the_published_procedure_does_not(rho, controls):
    design = GaussianDesign(200, 250, [0, *controls], rho)
    assert_allclose(rate(design), 0.055, atol=0.038)
    assert rate(design, replications=50, **PUBLISHED).min() > 0.25


def test_power_and_its_calculation():
    design = GaussianDesign(200, 250, [0.3] + [0.5] * 5)
    simulated = rate(design, replications=200)
    assert simulated.min() > 0.82
    large = GaussianDesign(20000, 8, design.beta)(np.random.default_rng(0))
    calculated = NonparametricBoxCox(*large).fit().power("x1", 0.3, nobs=200).power
    assert_allclose(simulated, calculated, atol=0.08)


def test_intervals_cover():
    design, covered = GaussianDesign(200, 250, [0] + [0.5] * 5), []
    for seed in range(150):
        each = NonparametricBoxCox(*design(np.random.default_rng(seed))).fit().test_each([0, 1])
        covered += ((each.ci_lower < [0, 0.5]) & (each.ci_upper > [0, 0.5])).tolist()
    assert 0.9 < np.mean(covered) < 0.985


def heteroscedastic(rng):
    x = rng.standard_normal((400, 30))
    return x[:, 1] + np.abs(x[:, 0]) * rng.standard_normal(400), x


GROUPS = np.arange(400) // 8


def clustered(rng):
    x = rng.standard_normal((400, 30))
    x[:, 0] += rng.standard_normal(50)[GROUPS]
    return x[:, 1] + rng.standard_normal(400) + rng.standard_normal(50)[GROUPS], x


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (heteroscedastic, {"cov_type": "HC1"}),
        (clustered, {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}}),
    ],
)
def test_robust_covariances_restore_the_size(design, options):
    assert (
        rate(design, replications=200, **options).max()
        < 0.105
        < rate(design, replications=150).min()
    )


def test_a_design_may_return_a_model_and_failures_are_counted():
    def leaking(rng):
        y, x = paper_design(50, 3)(rng)
        return nbcreg.nbc("y ~ a + b", {"y": y, "a": y, "b": x[:, 0]})

    with pytest.warns(nbcreg.InferenceWarning, match="no p-value"):
        table = rejection_rates(leaking, "b", 4, methods="lr")
    assert (table.failed.item(), table.warned.item(), table.replications.item()) == (4, 4, 0)


def test_too_many_replications_are_refused():
    with pytest.raises(ValueError, match="replications=1000000000.*limit of 100,000"):
        rejection_rates(paper_design(), "x3 = 0", replications=10**9)
