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
        {"index_label": "", "date_format": "%Y%m%d"},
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


OHLC = ["open", "high", "low", "close"]


@pytest.fixture
def bars(make_bars):
    return make_bars(pd.bdate_range("2024-01-02", periods=60)).rename_axis("date")


@pytest.mark.parametrize(
    ("header", "encoding", "dates"),
    [
        ("Data;Otwarcie;Najwyższy;Najniższy;Zamknięcie;Wolumen", "cp1250", "%Y-%m-%d"),
        ("Data;Otwarcie;Max.;Min.;Ostatnio;Wol.", "utf-8", "%d.%m.%Y"),
        ("Data;Abertura;Máxima;Mínima;Último;Vol.", "cp1252", "%d/%m/%Y"),
        ("日期;开盘价;最高价;最低价;收盘价(元);成交量", "gbk", "%Y年%m月%d日"),
        ("日期;開盤價;最高價;最低價;收盤價;成交股數", "big5", "%Y/%m/%d"),
    ],
)
def test_other_languages(tmp_path, bars, header, encoding, dates):
    rows = bars.to_csv(header=False, sep=";", date_format=dates)
    (tmp_path / "a.csv").write_bytes(f"{header}\n{rows}".encode(encoding))
    pd.testing.assert_frame_equal(read_daily(tmp_path)[OHLC], bars[OHLC], check_freq=False)


def test_a_column_of_a_wide_table_is_named_by_how_it_moves(bars):
    moves = np.log(bars.close).diff()
    wide = pd.DataFrame({"T": bars.close, "LOW": moves, "P": moves**2 + 1e-7})
    for symbol, name in (("T", "close"), ("low", "return"), ("P", "rv")):
        table = read_daily(wide, symbol=symbol)
        assert list(table) == [name]
        np.testing.assert_array_equal(table[name], wide[symbol.upper()])
    assert list(read_daily(wide)) == ["t", "low", "p"]


@pytest.mark.parametrize("step", [1, -1])
def test_of_a_day_that_was_appended_twice_the_later_row_is_kept(bars, step):
    unfinished = bars.assign(close=bars.open, volume=0)
    for again in (unfinished[-1:], unfinished):
        rows = pd.concat([again, bars]).sort_index(kind="stable")[::step]
        assert is_daily(rows)
        with pytest.warns(jv.DataWarning, match="later row was kept"):
            table = read_daily(rows)
        np.testing.assert_array_equal(table, bars)
        assert table.attrs["cleaning"]["repeated"] == len(again)


def test_days_that_are_stamped_at_their_end(bars):
    late = bars.shift(freq="24h").rename_axis("timestamp").tz_localize("UTC")
    bitmex = late.assign(homeNotional=1.0, foreignNotional=2.0)
    for table in (read_daily(bitmex), read_daily(late, bar_stamp="end")):
        assert (table.index == bars.index).all()


def test_weekly_rows_are_called_so(bars):
    with pytest.warns(jv.DataWarning, match="rows are weeks"):
        read_daily(bars.set_axis(pd.date_range("2020-01-05", periods=60, freq="W")))


def test_real_tables(shared):
    for path in (shared / "data/daily").iterdir():
        table, plain = read_daily(path), pd.read_csv(path, index_col=0, parse_dates=True)
        assert is_daily(path) and (table.index == plain.index).all()
        np.testing.assert_allclose(table, plain.select_dtypes("number"), rtol=1e-12)
    for path in ("lobster", "lean/ibm", "bars/spy_1*", "taq/trans*", "vendors/wrds-taq"):
        assert not is_daily(shared / "data" / path)
