"""Time beside statsmodels, patsy and pyfixest."""

from functools import partial

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm

from nbcreg import NonparametricBoxCox, nbc
from shared.effort import sized
from shared.findings import Findings, at_most
from shared.panels import BY_UNIT, large_panel
from shared.timing import comparison, in_turns, timer
from shared.workloads import fit_and_test, paper_sample

PEERS = ["pyfixest"]


def _unpenalized(likelihood: str) -> list[float]:
    y, x = paper_sample(sized(100_000, 1000), 50)
    with_constant = sm.add_constant(x)
    return in_turns(
        5,
        timer(lambda: NonparametricBoxCox(y, x, likelihood=likelihood).fit(penalty=None).bse),
        timer(lambda: sm.Probit(y > np.median(y), with_constant).fit(disp=0).bse),
    )


def _papers_solver() -> list[float]:
    work = partial(
        fit_and_test, *paper_sample(200, sized(250, 10)), "x1 + x2", procedure="published"
    )
    return in_turns(3, timer(work), timer(partial(work, solver="paper"), warm=False))


def _every_test() -> list[float]:
    model = NonparametricBoxCox(*paper_sample(400, sized(1000, 10)))
    results = model.fit()
    return in_turns(
        3,
        timer(partial(results.test_each, progress=False)),
        timer(lambda: [results.linear_hypothesis(name).pvalue for name in model.exog_names]),
    )


def _wide_formula() -> list[float]:
    y, x = paper_sample(464, sized(6398, 10))
    data = pd.DataFrame(x).add_prefix("x").assign(y=y)
    terms = [patsy.Term([patsy.LookupFactor(name)]) for name in data.columns[:-1]]
    by_patsy = timer(lambda: patsy.dmatrix(patsy.ModelDesc([], terms), data), warm=False)
    return in_turns(1, timer(lambda: nbc("y ~ .", data)), by_patsy)


def fits() -> Findings:
    """Fits, tests and formulas.

    The data are simulated from the paper's design. In the first two rows nbcreg does more work,
    since `Probit` fits one threshold. In the other rows both sides do the same work.
    """
    times = {
        ("an unpenalized fit, 100,000 × 50", "statsmodels' `Probit`"): _unpenalized("composite"),
        ("the same under the full likelihood", "statsmodels' `Probit`"): _unpenalized("full"),
        ("the default solver, 200 × 250", "the paper's solver"): _papers_solver(),
        ("`test_each`, 400 × 1000", "1000 separate tests"): _every_test(),
        ("building `y ~ .` with 6398 columns", "patsy, term by term"): _wide_formula(),
    }
    yield (table := comparison(times, "work", "compared with"))
    yield at_most("The ratio", table.frame.ratio.droplevel(1), 1, ".2f")


def absorbed() -> Findings:
    """Absorbed effects.

    The fit is unpenalized, has clustered standard errors, and absorbs 100,000 units and 20 years in
    1,000,000 rows of ten columns. Least squares (`feols`) removes the fixed effects once, whereas
    nbcreg and Poisson regression (`fepois`) must remove them in every Newton step.
    """
    import pyfixest

    formula = f"y ~ {' + '.join(f'x{j}' for j in range(10))} | unit + year"
    data = large_panel(sized(10**6, 5000))
    peers = {
        f"`{name}`": partial(getattr(pyfixest, name), formula, vcov={"CRV1": "unit"})
        for name in ("fepois", "feols")
    }
    for peer in peers.values():
        peer(data[:5000])  # The first call compiles.
    ours, *theirs = in_turns(
        3,
        timer(lambda: nbc(formula, data).fit(None, progress=False, **BY_UNIT).bse, warm=False),
        *(timer(partial(peer, data), warm=False) for peer in peers.values()),
    )
    times = {name: [ours, own] for name, own in zip(peers, theirs, strict=True)}
    yield (table := comparison(times, "compared with", other="pyfixest"))
    yield at_most("The ratio to `fepois`", table.frame.ratio["`fepois`"], 1, ".2f")


PARTS = [fits, absorbed]
