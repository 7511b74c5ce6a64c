"""Time paths of R's glmnet, in one R process for each design."""

import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from subprocess import PIPE

import numpy as np
from scipy import sparse

from shared.timing import Timer


@contextmanager
def glmnet(
    y: np.ndarray, x: np.ndarray | sparse.csc_matrix, family: str = "logistic"
) -> Iterator[tuple[Timer, np.ndarray]]:
    """Give the timer of a path for y split at its median, and rows of (λ, intercept, slopes).

    `family` is "logistic", "probit", or "cv" for a cross-validated logistic path.
    """
    with tempfile.TemporaryDirectory() as folder:
        if sparse.issparse(x):
            x.data.tofile(f"{folder}/x")
            x.indices.astype(np.int32).tofile(f"{folder}/rows")
            x.indptr.astype(np.int32).tofile(f"{folder}/starts")
        else:
            x.T.tofile(f"{folder}/x")
        (y > np.median(y)).astype(float).tofile(f"{folder}/y")
        command = [
            "Rscript",
            *map(str, (Path(__file__).with_suffix(".R"), folder, *x.shape, family)),
        ]
        with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True) as r:

            def seconds() -> float:
                print(file=r.stdin, flush=True)
                return float(r.stdout.readline())

            r.stdout.readline()
            yield seconds, np.fromfile(f"{folder}/path").reshape(-1, x.shape[1] + 2)
