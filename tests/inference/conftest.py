import pytest

import jaxvol as jv

TRUTH = {"omega": 0.1, "alpha1": 0.15, "beta1": 0.75}


@pytest.fixture(scope="session")
def series():
    """Return a function of the seed and length that simulates ACD durations."""
    return lambda seed=0, n=2000: jv.ACD().simulate(TRUTH, n, seed=seed)


@pytest.fixture(scope="session")
def acd_fit(series):
    return jv.ACD().fit(series())


@pytest.fixture(scope="session")
def acd_posterior(series):
    return jv.ACD().sample(series())
