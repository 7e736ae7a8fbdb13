import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol import realized
from jaxvol.data.sessions import SECOND
from jaxvol.realized.candles import interval_factors
from jaxvol.realized.table import DENSE, VARIANCES


def slow_measures(r):
    """The measures that highfrequency lacks, term by term."""
    n, size = len(r), np.abs(r)
    cut = 3 * math.sqrt(realized.med_rv(r)) * n**-0.49
    moment = 2 ** (2 / 3) * math.gamma(7 / 6) / math.gamma(1 / 2)
    k = math.ceil(0.5 * math.sqrt(n))
    g = np.array([min(j / k, 1 - j / k) for j in range(k + 1)])
    b = np.array([g[1:k] @ r[i : i + k - 1] for i in range(n - k + 2)])
    noise = -(r[1:] @ r[:-1]) / (n - 1) * (np.diff(g) ** 2).sum()
    bipower = math.pi / 2 * np.abs(b[k:] * b[:-k]).mean()
    kept = np.abs(b) <= 3 * math.sqrt(bipower) * (n / k) ** 0.01
    slow = math.ceil(n ** (2 / 3) / 4)
    price = np.append(0, r.cumsum())
    sparse = sum((np.diff(price[i::slow]) ** 2).sum() for i in range(slow)) / slow
    return {
        "bv_staggered": math.pi / 2 * n * np.mean(size[2:] * size[:-2]),
        "tq_staggered": n**2 * np.mean((size[4:] * size[2:-2] * size[:-4]) ** (4 / 3)) / moment**3,
        "trv": sum(x**2 for x in r if abs(x) <= cut),
        "dv": n / (n - 1) * sum(d**2 / 2 for d in np.diff(r) if abs(d) <= math.sqrt(2) * cut),
        "signed_jump": (r[r > 0] ** 2).sum() - (r[r < 0] ** 2).sum(),
        "prv": n * (np.mean(b**2) - noise) / (g @ g),
        "pbv": n * (bipower - noise) / (g @ g),
        "ptrv": n * (np.mean(b**2 * kept) - noise) / (g @ g),
        "tsrv": (sparse * n / (n - slow + 1) - r @ r / slow) / (1 - 1 / slow),
    }


@pytest.mark.parametrize("n", [78, 390, 1000])
def test_measures_match_slow_versions(n):
    r = np.random.default_rng(n).normal(0, 1e-3, n)
    r[n // 3] = 0.02
    row = jv.realized_measures(r).iloc[0]
    for name, value in slow_measures(r).items():
        assert row[name] == pytest.approx(value, rel=1e-10, abs=0), name


def test_noise_and_jumps_move_only_the_measures_they_should(make_ticks, path):
    noise = np.random.default_rng(1).normal(0, 1e-4, path.shape)
    noisy = jv.realized_measures(make_ticks(path + noise), "1s").mean() / 1e-4
    assert noisy.rv > 5
    assert_allclose(noisy[list(DENSE)], 1, atol=0.06)
    jumpy = jv.realized_measures(make_ticks(path + 0.01 * (np.arange(23_401) > 9999)), "10s")
    means = jumpy.mean() / 1e-4
    assert_allclose(means[["rv", "prv", "rk", "tsrv"]], 2, atol=0.12)
    assert_allclose(means[["bv", "trv", "minrv", "medrv", "dv", "ptrv", "c", "j"]], 1, atol=0.1)
    assert_allclose(jumpy.c + jumpy.j, jumpy.rv, rtol=1e-14)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 60), min_size=1, max_size=5).filter(sum), st.integers(0, 99))
def test_a_day_is_the_same_alone_and_scales_with_its_returns(lengths, seed):
    rng = np.random.default_rng(seed)
    matrix = np.where(np.arange(60) < np.c_[lengths], rng.standard_t(3, (len(lengths), 60)), np.nan)
    table = jv.realized_measures(matrix)
    for day in np.flatnonzero(lengths):
        alone = jv.realized_measures(matrix[day, : lengths[day]])
        np.testing.assert_array_equal(alone.to_numpy(float)[0], table.to_numpy(float)[day])
    variances = [name for name in VARIANCES if name in table]
    assert not (table[variances] < 0).any(axis=None)
    assert_allclose(jv.realized_measures(matrix / 1024)[variances] * 1024**2, table[variances])


@pytest.mark.parametrize(
    "options",
    [{}, {"subsample": 3}, {"per_day": 78}, {"every": "7ticks"}, {"every": "5s", "interval": "1h"}],
)
def test_a_day_of_ticks_is_the_same_alone(ticks, options):
    dates = ticks.sessions.index.strftime("%Y-%m-%d")
    batch = jv.realized_measures(ticks.select(dates[0], dates[2]), **options)
    alone = jv.realized_measures(ticks.select(dates[1], dates[1]), **options)
    alone = alone.drop(columns="overnight", errors="ignore")
    pd.testing.assert_frame_equal(alone, batch.loc[alone.index, alone.columns], check_exact=True)


def test_sampling_schemes(ticks, path):
    def rv(points):
        return (np.diff(path[:, points]) ** 2).sum(axis=1)

    def measured(*args, **options):
        return jv.realized_measures(ticks, *args, measures="rv", **options).rv

    assert_allclose(measured(), rv(np.arange(0, 23_401, 300)))
    assert_allclose(measured("7min"), rv(np.r_[0:23_400:420, 23_400]))
    assert_allclose(measured("10ticks"), rv(np.arange(0, 23_401, 10)))
    assert_allclose(measured(per_day=39), rv(np.arange(0, 23_401, 600)))
    shifted = [rv(np.r_[0, start:23_400:300, 23_400]) for start in range(0, 300, 60)]
    assert_allclose(measured(subsample=5), np.mean(shifted, axis=0))
    local = measured("5s", interval="30min")
    assert local.index[1] == pd.Timestamp("2020-01-02 10:00", tz="America/New_York")
    assert_allclose(local.groupby(local.index.date).sum(), measured("5s"))


def test_day_and_night_returns_add_up(ticks, path):
    table = jv.realized_measures(ticks, measures=["open_to_close", "overnight"])
    assert np.isnan(table.overnight.iloc[0])
    assert_allclose(table.sum(axis=1).iloc[1:], np.diff(path[:, -1]), atol=1e-14)


def test_no_return_crosses_lunch_or_precedes_the_first_tick(make_ticks, path):
    whole = make_ticks(path[:1])
    start, end = whole.sessions.open[0], whole.sessions.close[0]
    halves = {"open": start + np.array([0, 10_800]) * SECOND, "day": np.array([0, 0])}
    sessions = replace(whole.sessions, close=np.array([start + 7200 * SECOND, end]), **halves)
    rows = np.r_[0:7201, 10_800:23_401]
    price = whole.price[rows] * np.where(rows > 7200, 2, 1)
    lunch = jv.Ticks(whole.time[rows], price, sessions, np.array([0, 7201, len(rows)]))
    row = jv.realized_measures(lunch).iloc[0]
    assert row.n == 66
    assert row[list(VARIANCES)].max() < 2e-4
    late = jv.realized_measures(make_ticks(path[:1, 3600:], np.arange(3600, 23_401)))
    assert (late.n.item(), late.stale.item()) == (66, 0)


def test_bars_give_the_same_as_the_ticks_they_summarise(make_ticks, ticks, path):
    windows = np.lib.stride_tricks.sliding_window_view(path, 301, axis=1)[:, ::300]
    logs = {"open": windows[..., 0], "high": windows.max(-1), "low": windows.min(-1)}
    extra = {name: 100 * np.exp(x.ravel()) for name, x in logs.items()}
    bars = make_ticks(windows[..., -1], np.arange(1, 79) * 300, extra=extra, kind="bars")
    names = ["rv", "bv", "ok", "n", "open_to_close", "overnight"]
    for every in ("5min", "15min"):
        pd.testing.assert_frame_equal(
            *(jv.realized_measures(data, every, measures=names) for data in (bars, ticks))
        )
    with pytest.raises(jv.DataError, match="lack open"):
        realized.candlestick_volatility(replace(bars, extra={}))


def test_returns_with_times_are_grouped_by_day(ticks):
    returns = realized.lee_mykland_test(ticks)["return"]
    pd.testing.assert_series_equal(
        realized.realized_variance(returns),
        jv.realized_measures(ticks, measures="rv").rv,
        check_names=False,
        check_index_type=False,
    )


@pytest.mark.parametrize("measure", ["rv", "bv", "trv", "prv", "pbv"])
def test_local_volatility_is_annualised(ticks, measure):
    volatility = realized.local_volatility(ticks, measure, interval="1h")
    assert len(volatility) == 20 * 7
    assert volatility.mean() == pytest.approx(0.01 * math.sqrt(252), rel=0.03)


@pytest.mark.parametrize(("measure", "option"), [("prv", "every_ticks"), ("rv", "theta")])
def test_local_volatility_warns_of_an_option_that_its_measure_ignores(ticks, measure, option):
    with pytest.warns(jv.DataWarning, match=f"no use for {option}"):
        realized.local_volatility(ticks, measure, interval="1h", **{option: 2})


def test_candlestick_interval(ticks):
    assert interval_factors(1, 0.9) == pytest.approx((0.634, 1.482), abs=0.002)
    assert interval_factors(5, 0.9) == pytest.approx((0.825, 1.194), abs=0.002)
    table = realized.candlestick_volatility(ticks, "15min")
    truth = 0.01 * math.sqrt(252)
    assert table.volatility.mean() == pytest.approx(truth, rel=0.05)
    assert ((table.lower < truth) & (truth < table.upper)).mean() == pytest.approx(0.9, abs=0.04)


def test_signature_falls_to_the_variance(make_ticks, path):
    noisy = make_ticks(path + np.random.default_rng(1).normal(0, 1e-4, path.shape))
    curve = realized.signature(noisy, ["1s", "10s", "5min"])
    assert_allclose(curve, 1e-4 + 2e-8 * 23_400 / curve.index, rtol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": 300}, "no unit"),
        ({"every": "0ticks"}, "at least 1"),
        ({"every": "5min", "per_day": 78}, "not both"),
        ({"subsample": 0}, "subsample"),
        ({"measures": ["rv", "RV5"]}, "one of rv"),
        ({"interval": "1min"}, "longer than the interval"),
        ({"level": 0.01}, "level"),
        ({"every": "1us"}, "limit"),
    ],
)
def test_bad_options(ticks, options, message):
    with pytest.raises(jv.DataError, match=message):
        jv.realized_measures(ticks, **options)


def test_bad_returns(ticks):
    for data, message in [(ticks.price, "like prices"), ([], "no returns"), ("a.csv", "no such")]:
        with pytest.raises(jv.DataError, match=message):
            jv.realized_measures(data)
    with pytest.raises(jv.DataError, match="leave out every"):
        jv.realized_measures([0.01, -0.01], "5min")


def test_a_missing_session_is_no_night(ticks):
    frame = ticks.select(end="2020-01-08").to_frame()[::60]
    gapped = jv.Ticks.from_frame(frame[frame.time.dt.day != 6], session="XNYS")
    night = jv.realized_measures(gapped, measures="overnight").overnight
    assert list(night.isna()) == [True, False, True, False]


def test_npdv_counts_events(ticks):
    durations = jv.price_durations(ticks, threshold=0.002, correction=False)
    daily = realized.npdv(ticks, threshold=0.002)
    assert_allclose(daily, (np.diff(durations.offsets) + 1 / 6) * 0.002**2)
    assert daily.mean() == pytest.approx(1e-4, rel=0.12)
    local = realized.npdv(durations, interval="5min")
    assert_allclose(local.groupby(local.index.date).sum(), daily)
    assert local.iloc[1:78].sum() == pytest.approx(
        0.002**2 * ((durations.start + durations.values > 300) & (durations.span == 0)).sum()
    )
