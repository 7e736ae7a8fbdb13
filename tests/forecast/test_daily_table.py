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
    spoilt, below_low = bars.copy(), 0.99 * bars.Low.iloc[70]
    spoilt.iloc[50], spoilt.iloc[60, 0], spoilt.iloc[70, 1] = bars.Close.iloc[49], 0.0, below_low
    with pytest.warns(jv.DataWarning, match="impossible bars, were left out: 3"):
        assert len(jv.HAR(log=True).fit(spoilt).data) == 297


@pytest.mark.parametrize("row", [100, 298, 299])
@pytest.mark.parametrize("names", [["Low"], ["High"], ["Open"], ["Close"], ["Low", "Close"]])
def test_a_price_in_another_unit_is_named_and_mended(bars, names, row):
    for factor in (0.01, 10):
        spoilt = bars.assign(**{"Adj Close": bars.Close})
        spoilt.loc[bars.index[row], names] *= factor
        with pytest.warns(jv.DataWarning, match=f"another unit.*{bars.index[row].date()}"):
            table = daily_measures(spoilt)
        assert_allclose(table[["rv", "return"]], daily_measures(bars)[["rv", "return"]], atol=1e-12)


@pytest.mark.filterwarnings("ignore:Days with missing values")
@pytest.mark.parametrize("names", [["Low"], ["Close"], ["Open", "High", "Low", "Close"]])
def test_another_outlier_is_named_and_left_out(bars, names):
    spoilt = bars.copy()
    spoilt.loc[DAY, names] *= 0.6
    with pytest.warns(jv.DataWarning, match=f"{DAY} .left out"):
        table = daily_measures(spoilt)
    assert jv.HAR().fit(table).forecast() == pytest.approx(jv.HAR().fit(bars).forecast(), rel=0.1)
    assert table["return"].abs().max() < 0.05
    kept = daily_measures(jv.read_daily(spoilt, clean={"outlier": False}), adjust=False)
    assert_allclose(kept[["open", "high", "low", "close"]], spoilt)


@pytest.mark.parametrize("row", [150, 299])
def test_a_crash_is_no_outlier(bars, row):
    crashed = bars.mul(np.where(np.arange(300) > row, 0.75, 1), axis=0)
    crashed.loc[bars.index[row], ["Low", "Close"]] *= 0.75
    for prices in (crashed, crashed[["Close"]]):
        assert daily_measures(prices)["return"].iloc[row] == pytest.approx(np.log(0.75), abs=0.04)


@pytest.mark.filterwarnings("ignore:Days with missing values")
@pytest.mark.parametrize("since", [0, 150])
def test_closes_that_repeat_the_open_are_taken_from_the_next(bars, since):
    true = bars.assign(Open=bars.Close.shift().fillna(bars.Open))
    true = true.assign(High=true.max(axis=1), Low=true.min(axis=1))
    stale = true.assign(Close=true.Close.where(np.arange(300) < since, true.Open))
    with pytest.warns(jv.DataWarning, match="from the next open"):
        table = daily_measures(stale)
    assert table.rv.notna().all()
    assert table.rv.mean() == pytest.approx(daily_measures(true).rv.mean(), rel=0.02)
    assert np.mean(table.close == true.Close) > 0.97


def test_weeks_and_months_are_not_fitted_as_days(daily):
    for step, name in (("W", "weeks"), ("MS", "months")):
        rows = daily.rv.set_axis(pd.date_range("1990-01-01", periods=300, freq=step))
        with pytest.raises(jv.DataError, match=f"rows are {name}"):
            jv.HAR().fit(rows)
        assert len(jv.HAR().fit(rows.reset_index(drop=True)).data) == 300
    with pytest.warns(jv.DataWarning, match="a week or more apart"):
        assert abs(len(jv.HAR().fit(pd.concat([rows[:60], daily.rv])).data) - 300) <= 1


def test_zeros_before_a_listing_or_in_a_suspension_are_left_out(daily):
    idle = (np.arange(300) < 60) | (np.arange(300) // 20 == 10)
    table = daily.assign(new=daily.rv.mask(idle, 0), ret=daily.overnight.mask(idle, 0))
    with pytest.warns(jv.DataWarning, match="Zeros.*left out: 80"):
        assert_allclose(jv.HAR(measure="new").fit(table).data["new"], daily.rv[~idle])
    with pytest.warns(jv.DataWarning, match="Zeros.*left out: 80"):
        assert len(GARCH()._prepare(table.ret)) == 220


def test_the_previous_close_gives_a_splits_ratio(bars):
    broken = split(bars, 1.8)
    stated = bars.Close.shift() / np.where(bars.index >= DAY, 1.8, 1)
    with pytest.warns(jv.DataWarning, match=r"ratio 1\.8"):
        table = daily_measures(broken.assign(preClose=stated))
    assert_allclose(table["return"], np.log(bars.Close).diff(), atol=1e-12)
    other_basis = daily_measures(bars.assign(preClose=1.1 * bars.Close.shift()))
    assert (other_basis.adjustment == 1).all()


def test_a_calm_assets_percent_are_not_taken_for_splits(bars):
    percent = 7 * np.log(bars.Close).diff().rename("return")[1:]
    percent[DAY] = -0.69
    closes = np.exp(percent.cumsum() / 100)
    for data in (percent, pd.DataFrame({"return": percent, "close": closes})):
        assert_allclose(daily_measures(data)["return"], percent)
    percent[DAY] = -np.log(4)
    with pytest.warns(jv.DataWarning, match=f"{DAY} was kept"):
        assert_allclose(daily_measures(percent)["return"], percent)


@pytest.mark.filterwarnings("ignore:HAR. The fit is as good as not stationary")
def test_prices_are_never_taken_for_variances(bars):
    with pytest.raises(jv.DataError, match="closes serve only GARCH"):
        jv.HAR().fit(bars.Close)
    with pytest.raises(jv.DataError, match="holds prices"):
        jv.HAR(measure="close").fit(bars)
    with pytest.warns(jv.DataWarning, match="as prices do"):
        jv.HAR().fit(bars.Close.rename("ABC"))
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
