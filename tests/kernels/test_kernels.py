import subprocess
import sys

import mpmath
import numpy as np
import pytest
from nbcreg._kernels.coarse import CoarseColumns
from nbcreg._kernels.links import Probit
from numpy.testing import assert_allclose
from reference import draw

from nbcreg import NonparametricBoxCox
from nbcreg._kernels import runtime
from nbcreg.estimation.design import NO_COLUMNS, make_design
from nbcreg.estimation.links import LINKS


@pytest.fixture(params=runtime.instruction_sets())
def instruction_set(request):
    before = runtime.instruction_set()
    runtime.use_instruction_set(request.param)
    yield request.param
    runtime.use_instruction_set(before)


def test_derivatives_match_mpmath(instruction_set):
    margins = np.append(np.linspace(-40, 35, 751), np.random.default_rng(0).uniform(-40, 35, 400))
    loss, slope, curvature = Probit().terms(margins)
    with mpmath.workdps(50):
        ratio = [mpmath.npdf(t) / mpmath.ncdf(t) for t in margins]
        second = [m * (m + t) for m, t in zip(ratio, margins, strict=True)]
        total = -sum(mpmath.log(mpmath.ncdf(t)) for t in margins)
    assert_allclose(slope, np.array(ratio, float), rtol=1e-13)
    assert_allclose(curvature, np.array(second, float), rtol=1e-13)
    assert loss == pytest.approx(float(total), rel=1e-13)


def test_derivatives_stay_finite_far_out(instruction_set):
    _, slope, curvature = Probit().terms([-1e300, -1e150, -1e8, 36, 1e8, 1e300])
    assert_allclose(slope, [1e300, 1e150, 1e8, 0, 0, 0], atol=1e-270)
    assert_allclose(curvature, [1, 1, 1, 0, 0, 0], atol=1e-270)


@pytest.mark.parametrize("procedure", ["double", "published"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_every_instruction_set_gives_the_same_answers(instruction_set, procedure, cov_type):
    def answers():
        model = NonparametricBoxCox(*draw(301, 333, (2, -2, 1), seed=3))
        results = model.fit(procedure=procedure, cov_type=cov_type)
        table = results.linear_hypothesis("x1 + x2 = 0, x4 = 0").table()
        return np.concatenate([results.params, results.bse, table.statistic, table.pvalue])

    chosen = answers()
    runtime.use_instruction_set("portable")
    assert_allclose(chosen, answers(), rtol=1e-7)


def test_a_margin_that_is_nan_reaches_the_loss(instruction_set):
    assert np.isnan(Probit().terms([1.0, np.nan, -2.0])[0])


@pytest.mark.parametrize("n", [3, 64, 301, 1500])
def test_coarse_products_keep_within_their_bounds(instruction_set, n):
    rng = np.random.default_rng(n)
    normal = rng.standard_normal((n, 40))
    rare = np.arange(n)[:, None] == [0, n - 1]
    x = np.hstack([normal, np.exp(4 * normal), 1e9 + normal, 1e-100 * normal, normal > 0, rare])
    design = make_design(np.asfortranarray(x), rng.uniform(0.5, 2, n), NO_COLUMNS)
    coarse, z = CoarseColumns(design.standard), design.standardized(np.arange(x.shape[1]))
    # The vector along a column's own rounding errors is the one that attains its bound.
    errors = z[:, 0] - [coarse.products(unit)[0, 0] for unit in np.eye(n)]
    for values in (rng.standard_normal(n), rng.standard_cauchy(n), np.ones(n), errors):
        products, bounds = coarse.products(values)
        assert (np.abs(products - values @ z) <= bounds).all()
        assert (bounds[:40] < 0.03 * np.sqrt(n) * np.linalg.norm(values)).all()


@pytest.mark.parametrize("penalty", ["lasso", "scad"])
def test_the_coarse_design_changes_no_result(instruction_set, penalty):
    y, x = draw(300, 700, (1.5, -1.5, 0, 0, 0.7, 0, 0.4), seed=5)
    x[:, 10:300] = np.exp(2 * x[:, 10:300])
    coarse, exact = NonparametricBoxCox(y, x), NonparametricBoxCox(y, x)
    exact._problem.design.__dict__["coarse"] = None
    assert coarse._problem.design.coarse is not None
    one, other = coarse.fit(penalty), exact.fit(penalty)
    assert_allclose(one.path_params, other.path_params, atol=1e-5)
    assert_allclose(one.params, other.params, atol=1e-8)


def test_import_leaves_subnormal_numbers_alone():
    assert np.float64(5e-324) * 2 > 0


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")
@pytest.mark.parametrize("options", ["solver='paper'", "penalty=None, n_jobs=2"])
def test_ctrl_c_stops_a_long_fit(options):
    # CPU time, so that a busy machine cannot fail the test.
    script = f"""
import os, signal, threading, time
import numpy as np
from nbcreg import NonparametricBoxCox
x = np.random.default_rng(0).random((1200, 33000)).T
model = NonparametricBoxCox(x[:, :40].sum(axis=1) + np.random.default_rng(1).random(33000), x)
sent = []
def interrupt():
    sent.append(time.process_time())
    os.kill(os.getpid(), signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(1.0, interrupt).start()
try:
    model.fit({options})
except KeyboardInterrupt:
    print(time.process_time() - sent[0])
"""
    output = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert float(output.stdout) < 1


CDFS = {
    "probit": mpmath.ncdf,
    "logit": lambda t: 1 / (1 + mpmath.exp(-t)),
    "cloglog": lambda t: -mpmath.expm1(-mpmath.exp(t)),
    "loglog": lambda t: mpmath.exp(-mpmath.exp(-t)),
}


@pytest.mark.parametrize("name", LINKS)
def test_intervals_match_mpmath_far_into_the_tails(name):
    link = LINKS[name]
    for low in (-60, -30, -8.5, -3.1, -0.2, 1.5, 5, 9, 30):
        for width in (1e-4, 0.03, 0.4, 3):
            # The mirrored form keeps the upper tail within mpmath's digits.
            cdf, sign = (CDFS[name], 1) if low < 0 else (CDFS[link.mirror_name], -1)

            def loss(u, v, cdf=cdf, sign=sign):
                return -mpmath.log(sign * (cdf(sign * u) - cdf(sign * v)))

            with mpmath.workdps(80):
                orders = [(0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1)]
                exact = [float(mpmath.diff(loss, (low + width, low), order)) for order in orders]
            value, upper, lower, top, bottom, stiffness = link.kernel.spans([low], [low + width])[0]
            found = [value, upper, lower, top + stiffness, bottom + stiffness, -stiffness]
            assert_allclose(found, exact, rtol=1e-8, atol=1e-15 * max(map(abs, exact)))
