"""Size and power on a few seeded designs. The study `random_designs` sweeps over many more."""

import numpy as np
import pandas as pd
import pytest

from shared.drawn_designs import Design

pytestmark = pytest.mark.filterwarnings("ignore::nbcreg.NbcregWarning")

DESIGNS = {
    "18 rows": Design(18, 4),
    "24 rows, robust": Design(24, 2, tested="normal", dependence="HC3", response="count"),
    "64 rows, 300 columns": Design(64, 300, 2, 0.5, link="logit", unequal_effects=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_no_verb_errs_too_often_or_lacks_power(name):
    assert DESIGNS[name].faults(samples=16) == []


def test_the_sweep_finds_a_test_that_never_rejects(monkeypatch):
    monkeypatch.setattr(Design, "_tests", lambda self, results: {"mute": lambda: False})
    (fault,) = DESIGNS["18 rows"].faults(samples=4)
    assert fault.startswith("mute has power 0%")


@pytest.mark.parametrize(("rows", "controls"), [(52, 4), (53, 4), (89, 4), (99, 199), (132, 300)])
def test_a_row_that_crosses_a_rule_for_small_samples_moves_no_answer_far(rows, controls):
    moves = pd.Series(Design(rows, controls, confounding=0.5).moves(rows))
    assert np.all(moves < 0.5)
