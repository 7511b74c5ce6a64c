"""The compiled kernels: one extension, so that all of them share one choice of instructions."""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.stdint cimport int8_t, int16_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memmove, memset

cimport cython

import numpy as np

include "runtime.pxi"
include "cholesky.pxi"
include "design.pxi"
include "coarse.pxi"
include "slab.pxi"
include "likelihood.pxi"
include "penalty.pxi"
include "quadratic.pxi"
include "screen.pxi"
include "solver.pxi"
include "newton.pxi"
include "paper.pxi"
include "scaled_lasso.pxi"
include "omission.pxi"
