"""Tables of daily measures."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.reading.daily_tables import is_daily, read_daily


def measures():
    index = pd.bdate_range("2024-03-20", periods=30, name="date").as_unit("ns")
    values = np.random.default_rng(0).lognormal(-9, 1, (30, 2)).round(9)
    return pd.DataFrame(values, pd.DatetimeIndex(index, freq=None), ["rv", "bv"])


@pytest.mark.parametrize(
    "spelling",
    [
        {},
        {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y", "encoding": "utf-16"},
        {"sep": "\t", "date_format": "%m/%d/%Y", "header": ["RV", "BV"]},
        {"sep": " ", "date_format": "%Y%m%d"},
        {"index_label": ""},
    ],
)
def test_spellings(tmp_path, spelling):
    measures()[::-1].to_csv(tmp_path / "a.csv", **spelling)
    assert is_daily(tmp_path / "a.csv")
    pd.testing.assert_frame_equal(read_daily(tmp_path / "a.csv"), measures(), check_exact=True)


def test_a_column_may_keep_its_points_among_decimal_commas(tmp_path):
    table = measures().assign(bv=measures().bv.map("{:.9f}".format))
    table.to_csv(tmp_path / "a.csv", sep=";", decimal=",", float_format="%.9f")
    pd.testing.assert_frame_equal(read_daily(tmp_path), measures(), check_exact=True)


def test_dates_stay_in_their_own_zone(tmp_path):
    london = measures().tz_localize("Europe/London")
    london.to_csv(tmp_path / "a.csv")
    for given in (london, tmp_path):
        pd.testing.assert_frame_equal(read_daily(given), measures())
    with pytest.warns(jv.DataWarning, match="Sundays"):
        read_daily(london.tz_convert("UTC"))


def test_assets_are_not_mixed_and_repeats_are_dropped():
    both = pd.concat([measures().assign(Symbol="A"), (2 * measures()).assign(Symbol="B")])
    pd.testing.assert_frame_equal(read_daily(pd.concat([both, both]), symbol="A"), measures())
    with pytest.raises(jv.DataError, match="symbol="):
        read_daily(both)
    with pytest.raises(jv.DataError, match="several different rows"):
        read_daily(both.drop(columns="Symbol"))


def test_real_tables(shared):
    for path in (shared / "data/daily").iterdir():
        table, plain = read_daily(path), pd.read_csv(path, index_col=0, parse_dates=True)
        assert is_daily(path) and (table.index == plain.index).all()
        np.testing.assert_allclose(table, plain.select_dtypes("number"), rtol=1e-12)
    for path in ("lobster", "lean/ibm", "bars/spy_1*", "taq/trans*", "vendors/wrds-taq"):
        assert not is_daily(shared / "data" / path)
