"""Time on wide designs.

The data are simulated from the paper's design with ρ = 0.5.
"""

from functools import partial

import numpy as np
from scipy.special import log_ndtr

from nbcreg import NonparametricBoxCox, NonparametricBoxCoxResults
from shared.effort import sized
from shared.findings import Findings, at_most
from shared.glmnet import glmnet
from shared.timing import comparison, in_turns, timer
from shared.workloads import fit_and_test, paper_sample

NEEDS_R = True
SIZES = sized([(200, 250), (400, 1000), (464, 6398), (5000, 2000)], [(200, 250)])
FITS = {
    "default": {},
    "published procedure": {"procedure": "published"},
    "full likelihood": {"likelihood": "full"},
}


def paths() -> Findings:
    """A fit and three tests, beside one glmnet path.

    nbcreg builds the model from arrays, fits it, and computes the likelihood ratio, score and Wald
    tests of β₁ + β₂ = 0. glmnet fits one logistic lasso path to the response split at its median,
    with 50 values of λ down to 0.05 of the largest. The two do not do the same work: nbcreg fits 19
    thresholds instead of one, and three paths under the published procedure, but its paths stop
    early.
    """
    times = {}
    for n, p in SIZES:
        y, x = paper_sample(n, p)
        ours = [timer(partial(fit_and_test, y, x, "x1 + x2", **own)) for own in FITS.values()]
        with glmnet(y, x) as (peer, _):
            *seconds, path = in_turns(31 if x.size < 1e6 else 9, *ours, peer)
        times |= {(f"{n} × {p}", fit): [own, path] for fit, own in zip(FITS, seconds, strict=True)}
    yield (table := comparison(times, "size", "fit", other="glmnet"))
    yield at_most("The ratio", table.frame.ratio, 1, ".2f")


def _probit_path(y: np.ndarray, x: np.ndarray) -> tuple[list[float], float]:
    """Return both times, and the largest excess of our objective over glmnet's."""
    with glmnet(y, x, "probit") as (peer, path):
        above, lams = y > np.median(y), path[:, 0]

        def fit() -> NonparametricBoxCoxResults:
            return NonparametricBoxCox(above, x).fit("lasso", "published", lam=lams, progress=False)

        times = in_turns(7 if x.size < 1e6 else 1, timer(fit), peer)
    results, scale = fit(), x.std(axis=0)
    slopes = results.path_params.reindex(columns=results.model.exog_names, fill_value=0)
    ours = results.path.loss + lams * (slopes.abs().to_numpy() @ scale)
    margins = np.where(above, 1, -1)[:, None] * (path[:, 1] + x @ path[:, 2:].T)
    theirs = -log_ndtr(margins).mean(axis=0) + lams * (np.abs(path[:, 2:]) @ scale)
    return times, (ours - theirs).max()


def probit() -> Findings:
    """The same work as glmnet.

    Both packages solve a probit lasso on one threshold, at all 50 of glmnet's values of λ.
    """
    found = {f"{n} × {p}": _probit_path(*paper_sample(n, p)) for n, p in SIZES}
    yield (
        table := comparison({k: times for k, (times, _) in found.items()}, "size", other="glmnet")
    )
    yield at_most("The ratio", table.frame.ratio, 1, ".3f")
    excess = max(own for _, own in found.values())
    yield at_most("The excess of nbcreg's objective over glmnet's", excess, 1e-8, ".0e")


PARTS = [paths, probit]
