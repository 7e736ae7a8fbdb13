import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from jaxvol.inference.results.mixing import mixing


@pytest.mark.parametrize(("phi", "apart"), [(0.0, 0.0), (0.9, 0.0), (-0.4, 0.0), (0.5, 0.3)])
def test_the_measures_are_arvizs(phi, apart):
    rng = np.random.default_rng(0)
    draws = np.exp(lfilter([1], [1, -phi], rng.standard_normal((4, 1000))) + apart * np.c_[:4])
    found = mixing(1e-12 * draws)
    assert found["r_hat"] == pytest.approx(float(arviz.rhat(draws)), abs=1e-6)
    assert found["ess_bulk"] == pytest.approx(float(arviz.ess(draws, method="bulk")), rel=0.1)
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    assert found["ess_tail"] == pytest.approx(float(tail), rel=0.1)


def test_chains_that_are_stuck_do_not_pass():
    assert not mixing(np.ones((4, 100)))["r_hat"] < 1.01
    assert not mixing(np.c_[:4] + np.zeros(100))["r_hat"] < 1.01
