"""The compiled numerical kernels, which are internal. docs/solver.md describes the algorithms.

Each .pyx file is one extension module, and its .pxd file declares what other kernels may use.

Modules
-------
runtime, simd.c, simd*.h
    Vector routines for each instruction set, scratch memory, and checks for Ctrl-C.
stored, design, sparse, coarse, correlations, gram, cholesky
    Linear algebra on the standardized design matrix.
links, loss, thresholds, intervals, cutpoints, gram_loss
    The losses (negative mean log-likelihoods) and their derivatives.
penalties, solver, newton, conjugate, paper, quadratic, screen
    The solvers that minimize a penalized loss under linear constraints.
omission, scaled_lasso, shares, sweeps
    Inner loops of the tests and of variable selection.

Terms used throughout
---------------------
The design has n rows and p columns. Its standardized form is Z, and row i has the linear *index*
z_i'beta + offset_i. The *cutpoints* are the values of g at the K thresholds, and play the part of
intercepts. The *free* columns are the unpenalized ones, and the *candidates* are the penalized
ones. The *working set* holds the free columns and the candidates that a solver currently updates.
To *profile out* some parameters is to minimize a quadratic over them, which leaves the Schur
complement as the Hessian of the other parameters.

A pointer to a matrix means storage by rows unless the docstring says otherwise, and `stride` is
the distance between the starts of two rows. A routine declared `except -1` returns 0 unless its
docstring says otherwise; Cython uses the value -1 to pass on an exception.

An entry point passes its positions through `as_positions`, so they may have 32 bits or 64.
"""

from importlib.util import find_spec

if find_spec(f"{__name__}.runtime") is None:
    raise ImportError(
        "nbcreg's compiled kernels were not found. An uncompiled checkout shadows an installed "
        "copy: run `pip install -e .` in the checkout, or start Python in another directory."
    )
