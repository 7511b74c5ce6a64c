import subprocess
import sys

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import draw

from nbcreg import NonparametricBoxCox
from nbcreg._kernels import core


@pytest.fixture(params=core.instruction_sets())
def instruction_set(request):
    before = core.instruction_set()
    core.use_instruction_set(request.param)
    yield request.param
    core.use_instruction_set(before)


def test_derivatives_match_mpmath(instruction_set):
    margins = np.append(np.linspace(-40, 35, 751), np.random.default_rng(0).uniform(-40, 35, 400))
    loss, slope, curvature = core.probit_terms(margins)
    with mpmath.workdps(50):
        ratio = [mpmath.npdf(t) / mpmath.ncdf(t) for t in margins]
        second = [m * (m + t) for m, t in zip(ratio, margins, strict=True)]
        total = -sum(mpmath.log(mpmath.ncdf(t)) for t in margins)
    assert_allclose(slope, np.array(ratio, float), rtol=1e-13)
    assert_allclose(curvature, np.array(second, float), rtol=1e-13)
    assert loss == pytest.approx(float(total), rel=1e-13)


def test_derivatives_stay_finite_far_out(instruction_set):
    _, slope, curvature = core.probit_terms([-1e300, -1e150, -1e8, 36, 1e8, 1e300])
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
    core.use_instruction_set("portable")
    assert_allclose(chosen, answers(), rtol=1e-7)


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
