import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.forecast import GARCH, backtest, daily_measures

DAY = "2020-09-01"
WHOLE_DAY = jv.HAR(overnight=True)


def split(bars, ratio):
    return bars.div(np.where(bars.index >= DAY, ratio, 1), axis=0)


def test_daily_bars_give_a_range_based_variance(bars):
    for columns in (bars, bars[["High", "Low"]]):
        assert daily_measures(columns).rv.mean() == pytest.approx(bars.attrs["variance"], rel=0.12)
    fit = jv.HAR().fit(bars)
    assert "high and low" in fit.summary()
    stooq = bars.reset_index().rename(columns=lambda name: f"<{name.upper()}>")
    yfinance = pd.concat({"ABC": bars}, axis=1).swaplevel(axis=1)
    for layout in (stooq, yfinance, daily_measures(bars)):
        assert jv.HAR().fit(layout).forecast() == fit.forecast()
    assert jv.HAR().fit(bars.assign(rv=2 * fit.data["rv"])).data.notes == ()


def test_unusable_bars_are_left_out(bars):
    spoilt = bars.copy()
    spoilt.iloc[50], spoilt.iloc[60, 0], spoilt.iloc[70, 1] = bars.Close.iloc[49], 0.0, 1.0
    with pytest.warns(jv.DataWarning, match="impossible bars, were left out: 3"):
        assert len(jv.HAR(log=True).fit(spoilt).data) == 297


def test_prices_are_never_taken_for_variances(bars):
    with pytest.raises(jv.DataError, match="closes serve only GARCH"):
        jv.HAR().fit(bars.Close)
    with pytest.raises(jv.DataError, match="daily bars serve only"):
        jv.HAR(kind="harq").fit(bars)


def test_a_split_reaches_no_forecast(bars):
    """Whichever columns, and whichever unit, hold it."""
    broken = split(bars, 4)
    raw, true = (daily_measures(x, adjust=False)[["rv", "overnight"]] for x in (broken, bars))
    percent = [1e4, 100]
    for data, truth in ((broken, bars), (raw, true), (raw * percent, true * percent)):
        with pytest.warns(jv.DataWarning, match=f"split.*{DAY}"):
            assert_allclose(WHOLE_DAY.fit(data).forecast(), WHOLE_DAY.fit(truth).forecast())
    returns = np.log(bars.Close).diff()
    for data in (broken, broken.Close, np.log(broken.Close).diff().rename("x")):
        with pytest.warns(jv.DataWarning, match="split"):
            assert_allclose(GARCH()._prepare(data)["return"], returns[1:], atol=1e-12)
    with pytest.warns(jv.DataWarning, match="split"):
        assert_allclose(GARCH()._prepare(broken.assign(ret=returns))["return"], returns[1:])
    with pytest.warns(jv.DataWarning, match="split"):
        results = backtest(WHOLE_DAY, broken, window=150)
    assert_allclose(results.forecast, backtest(WHOLE_DAY, bars, window=150).forecast)


def test_a_small_split_needs_the_users_or_the_vendors_word(bars):
    broken, truth = split(bars, 1.25), daily_measures(bars).overnight
    assert daily_measures(broken).overnight[DAY] < -0.2
    adjusted = daily_measures(broken, adjust={DAY: 1.25})
    for table in (adjusted, daily_measures(adjusted)):
        assert_allclose(table.overnight, truth, atol=1e-12)
    with pytest.warns(jv.DataWarning, match="ratio 1.25"):
        vendor = daily_measures(broken.assign(**{"Adj Close": bars.Close}))
    assert_allclose(vendor.overnight, truth, atol=1e-12)
    assert daily_measures(adjusted, adjust={DAY: 1}).overnight[DAY] < -0.2


def test_the_users_word_lasts(bars):
    kept = daily_measures(split(bars, 2), adjust={DAY: 1})
    assert WHOLE_DAY.fit(kept).forecast() > 5 * WHOLE_DAY.fit(bars).forecast()


def test_new_data_of_another_kind_draw_a_warning(bars, daily):
    with pytest.warns(jv.DataWarning, match="highs and lows"):
        jv.HAR(insanity_filter=False).fit(daily).forecast(data=bars)
    with pytest.warns(jv.DataWarning, match="same units"):
        jv.HAR(insanity_filter=False).fit(daily).forecast(data=daily.rv * 1e4)
