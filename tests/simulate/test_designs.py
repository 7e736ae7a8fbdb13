import numpy as np
import pytest

import jaxvol as jv
from jaxvol.simulate import li_nolte, news_and_bounce, pelletier_wei

QUIET = {
    pelletier_wei: {"noise_variance": 0.0},
    li_nolte: {"noise_ratio": 0.0},
    news_and_bounce: {"half_spread": 0.0, "tick_size": None},
}


def squared_returns(ticks):
    within = np.diff(ticks.span) == 0
    return np.bincount(ticks.span[1:], within * np.diff(np.log(ticks.price)) ** 2)


@pytest.mark.parametrize("design", QUIET)
def test_ticks_carry_the_stated_variance_and_jumps(design):
    market = design(12, seed=1, **QUIET[design])
    jumps = (market.jumps["size"] ** 2).sum()
    truth = market.integrated_variance()
    assert squared_returns(market.ticks).sum() == pytest.approx(truth.sum() + jumps, rel=0.03)
    spot = market.spot_volatility("30min")
    np.testing.assert_allclose((spot**2).groupby(spot.index.date).mean() / 252, truth)
    assert (np.diff(market.ticks.time) > 0).all()


def test_noise_has_the_stated_variance_over_the_same_path():
    noisy, quiet = (pelletier_wei(3, noise_variance=v).ticks for v in (1e-8, 0.0))
    assert np.log(noisy.price / quiet.price).var() == pytest.approx(1e-8, rel=0.05)


def test_rounding_and_bad_options():
    price = li_nolte(1, tick_size=0.05).ticks.price
    np.testing.assert_allclose(price / 0.05, np.rint(price / 0.05), atol=1e-8)
    with pytest.raises(jv.DataError, match="days"):
        li_nolte(0)
    with pytest.raises(jv.DataError, match="jumps must be True or False"):
        li_nolte(1, jumps=5)
