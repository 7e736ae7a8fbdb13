"""The R package highfrequency's values, after the factors that the docstrings state."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol import realized

pytestmark = pytest.mark.filterwarnings("ignore:Prices are stale")


@pytest.fixture(scope="module")
def expected(shared):
    return pd.read_csv(shared / "reference/hf_realized.csv", index_col="series")


@pytest.fixture(scope="module")
def returns(shared, expected):
    long = pd.read_csv(shared / "reference/hf_returns.csv.gz")
    return long.pivot(index="series", columns="i", values="ret").loc[expected.index]


def test_power_variations(returns, expected):
    table = jv.realized_measures(returns)
    n = table.n
    found = {
        "n": n,
        "rRVar": table.rv,
        "rBPCov": table.bv * (n - 1) / n,
        "rMinRVar": table.minrv,
        "rMedRVar": table.medrv,
        "rSVar_down": table.rs_down,
        "rSVar_up": table.rs_up,
        "rQuar": table.rq * (n + 1) / n,
        "rTPQuar": table.tq,
        "rQPVar": table.qq,
        "rMRCov": realized.preaveraged_rv(returns, theta=0.8, finite_sample=False),
    }
    for name, values in found.items():
        assert_allclose(values, expected[name], rtol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    ("name", "kernel", "bandwidth", "factor"),
    [
        ("default", "rectangular", 1, True),
        ("parzen_H5", "parzen", 5, False),
        ("parzen_H5_dof", "parzen", 5, True),
        ("parzen_H20", "parzen", 20, False),
        ("bartlett_H5", "bartlett", 5, False),
    ],
)
def test_kernels(returns, expected, name, kernel, bandwidth, factor):
    found = realized.realized_kernel(
        returns, kernel=kernel, bandwidth=bandwidth, flat_top=True, finite_sample=factor
    )
    assert_allclose(found, expected[f"rKernel_{name}"], rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "form"),
    [("linear", "linear"), ("ratio", "ratio"), ("ratio_max", "max"), ("log_max", "log")],
)
def test_jump_statistics(returns, expected, name, form):
    test = realized.ratio_test(returns, form=form, stagger=False, finite_sample=False)
    assert_allclose(test.z, expected[f"BNS_{name}_z"], rtol=1e-9)
    if form == "linear":
        two_sided = 2 * np.minimum(test.p_value, 1 - test.p_value)
        assert_allclose(two_sided, expected.BNS_linear_p, rtol=1e-9, atol=1e-15)


def test_sampling_from_trades(shared, expected):
    trades = pd.read_csv(shared / "reference/hf_trades_clean.csv.gz")
    trades["time"] = pd.to_datetime(trades.date) + pd.to_timedelta(trades.ms_of_day, "ms")
    ticks = jv.Ticks.from_frame(trades[["time", "price"]], session="XNYS")
    for every in ("tick", "1min", "5min"):
        table = jv.realized_measures(ticks, every)
        rows = expected.loc[[f"XXX_{day:%Y-%m-%d}_{every}" for day in table.index]]
        assert_allclose(table[["n", "rv", "medrv"]], rows[["n", "rRVar", "rMedRVar"]], rtol=1e-9)
    five_seconds = pd.read_csv(shared / "reference/hf_aj.csv").query("step_s == 5")
    assert_allclose(jv.realized_measures(ticks, "5s").rv, five_seconds.rv_for_threshold, rtol=1e-9)
