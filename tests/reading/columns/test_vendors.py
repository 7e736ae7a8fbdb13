"""Vendors' layouts: real files where there are some, and small written ones."""

import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv

# Most of the vendors' samples are a few minutes long.
pytestmark = pytest.mark.filterwarnings("ignore:.*cover less than half of the open hours")


def test_taq_cleaning_matches_highfrequency(shared):
    reference = json.loads((shared / "reference/hf_cleanup.json").read_text())
    path = shared / "data/taq/sampleTDataRaw.csv.gz"
    for venue in ("auto", "N"):
        ticks = jv.read_ticks(path, venue=venue, clean={"outlier": venue == "N"})
        rules = ("nonpositive", "outside_session", "venue", "corrected", "condition", "tied")
        left = 77_263 - np.cumsum([0, *(ticks.cleaning[rule] for rule in rules)])
        assert list(left) == list(reference[venue]["rows_after_step"].values())
        assert len(ticks) == left[-1]
    expected = pd.read_csv(shared / "reference/hf_cleanup_output_N.csv.gz")
    frame = ticks.to_frame()
    clock = pd.to_datetime(expected.date) + pd.to_timedelta(expected.ms_of_day, unit="ms")
    assert (frame.time.dt.tz_localize(None) == clock).all()
    np.testing.assert_allclose(frame.price, expected.price, rtol=1e-14)
    np.testing.assert_array_equal(frame["size"], expected["size"])


X = {"session": "XNYS"}
ES = "2024-07-01 23:58:01.218218853"
# path, options, kind, session, first time in UTC, first price
REAL = [
    ("ibm-1990s/ibm_1990_*", X, "trades", "XNYS", "1990-11-01 14:30:28", 105.375),
    ("ibm-1990s/ibm_1999*", X, "trades", "XNYS", "1999-12-01 14:30:15", 102.5625),
    ("taq/sampleQ*", {}, "quotes", "XNYS", "2018-01-02 14:30:00.115", 158.445),
    ("lobster", {}, "quotes", "XNYS", "2012-06-21 13:30:00.017459617", 223.565),
    (
        "lobster/*book*",
        {"source": "trades"},
        "trades",
        "XNYS",
        "2012-06-21 13:30:00.017459617",
        223.82,
    ),
    ("lean/ibm", {}, "trades", "XNYS", "2013-10-07 13:30:01.031", 181.85),
    ("lean/ibm/*07_*", {"source": "mid"}, "quotes", "XNYS", "2013-10-07 13:30:00.072", 181.795),
    ("lean/eurusd/*0501*", {}, "quotes", "fx", "2014-05-01 05:00:01.787", 1.38728),
    ("bars/spy_5*", X, "bars", "XNYS", "2018-01-02 14:35", 267.47),
    ("bars/spy_1*", X, "bars", "XNYS", "2019-01-02 14:31", 246.097),
    ("vendors/binance/ADA*", {}, "bars", "24/7", "2021-11-27 00:01", 2.854e-5),
    ("vendors/binance/BTC*", {}, "trades", "24/7", "2026-01-01 00:00:00.039409", 87648.21),
    ("vendors/bitcoincharts", {}, "trades", "24/7", "2011-09-13 13:53:36", 5.8),
    ("vendors/databento/es_trades_pretty.csv", {}, "trades", "CMES", ES, 5528.75),
    ("vendors/databento/es_trades_raw.csv", {}, "trades", "CMES", ES, 5528.75),
    ("vendors/databento/es_mbp-1_pretty.csv", {}, "quotes", "CMES", ES, 5528.625),
    ("vendors/databento/es_mbp-1_raw.csv", {"source": "trades"}, "trades", "CMES", ES, 5528.75),
    ("vendors/dukascopy", {}, "quotes", "fx", "2014-01-01 22:00:58.616", 1.37595),
    ("vendors/histdata", {}, "quotes", "fx", "2020-01-01 22:00:00.065", 1.12146),
    ("vendors/ninjatrader", X, "bars", "XNYS", "2011-03-01 14:31", None),
    ("vendors/tardis/*quotes*", {}, "quotes", "24/7", "2020-02-22 00:00:01.096", 9681.96),
    ("vendors/tardis", {}, "trades", "24/7", "2020-02-22 00:00:02.111", 9682),
    ("vendors/truefx", {"session": "fx"}, "quotes", "fx", "2013-01-01 22:00:00.295", 86.6915),
    (
        "vendors/wrds-taq",
        {"session": "04:00-05:00"},
        "trades",
        "04:00-05:00",
        "2025-03-03 09:06:02.246831104",
        128.69,
    ),
]
DOUBTS = {
    "ibm-1990s/ibm_1990_*": "'outside_quotes'.*variance",
    "ibm-1990s/ibm_1999*": "'outlier'.*variance",
    "lean/eurusd/*0501*": "FXCM|'crossed'",
    "vendors/bitcoincharts": "'outlier'.*variance",
    "vendors/ninjatrader": "'outside_session' dropped 40%",
}


@pytest.mark.parametrize(("path", "options", "kind", "session", "time", "price"), REAL)
def test_real_files(shared, path, options, kind, session, time, price):
    with pytest.warns(jv.DataWarning, match=DOUBTS[path]) if path in DOUBTS else nullcontext():
        ticks = jv.read_ticks(shared / "data" / path, **options)
    assert (ticks.kind, ticks.sessions.name) == (kind, session)
    assert ticks.time[0] == pd.Timestamp(time).value
    assert price is None or ticks.price[0] == pytest.approx(price, rel=1e-12)
    assert np.all(np.diff(ticks.time) > 0) and np.all(np.diff(ticks.offsets) > 0)
    assert np.all((ticks.seconds >= 0) & (ticks.seconds <= ticks.sessions.seconds[ticks.span]))
    assert all(type(x) is np.ndarray and len(x) == len(ticks) for x in ticks.extra.values())


@pytest.mark.parametrize(
    ("path", "advice"),
    [
        ("vendors/wrds-taq", "session='04:06-04:22'"),
        ("bars/spy_1*", "session='XNYS'"),
        ("taq/sampleMulti*", "symbol="),
        ("ibm_2024_sec.parquet", "no price column"),
        ("daily/SPYRM.csv", "read_daily"),
    ],
)
def test_real_files_that_need_an_option_name_it(shared, path, advice):
    with pytest.raises(jv.DataError, match=advice):
        jv.read_ticks(shared / "data" / path)


def test_the_bounce_of_a_large_tick_stock_is_kept(shared):
    assert jv.read_ticks(shared / "data/lean/bac").cleaning["outlier"] == 0


def test_trades_are_checked_against_a_folder_of_quotes(shared):
    day = shared / "data/lean/ibm/*1008*"
    ticks = jv.read_ticks(day, quotes=day)
    assert 0 < ticks.cleaning["outside_quotes"] < 0.01 * len(ticks)


def read(folder, name, text, **options):
    (folder / name).write_text(text)
    return jv.read_ticks(folder / name, **options)


def test_lobster_halts_and_empty_books_leave_no_ticks(tmp_path):
    name = "ABC_2012-06-21_34200000_57600000_{}_1.csv"
    events = [
        (1, 1000000),
        (4, 1000100),
        (7, -1),
        (7, 0),
        (1, 900000),
        (7, 1),
        (3, 1000100),
        (4, 1000200),
    ]
    asks = [1000100, 1000100, 1000100, 1000100, 1200000, 1000100, 9999999999, 1000300]
    (tmp_path / name.format("orderbook")).write_text("".join(f"{a},5,999900,5\n" for a in asks))
    rows = "".join(f"{34201 + i}.5,{e},{i},10,{p},-1\n" for i, (e, p) in enumerate(events))
    quotes = read(tmp_path, name.format("message"), rows)
    np.testing.assert_allclose(quotes.price, [100, 100, 100.01])
    assert (quotes.symbol, quotes.cleaning["halted"], quotes.cleaning["empty_book"]) == (
        "ABC",
        4,
        1,
    )
    assert list(jv.read_ticks(tmp_path, source="trades").price) == [100.01, 100.02]
    with pytest.raises(jv.DataError, match="one to one"):
        read(tmp_path, name.format("message"), rows + rows)


def test_polygon(tmp_path):
    text = (
        "ticker,conditions,correction,exchange,id,participant_timestamp,price,sequence_number,"
        "sip_timestamp,size,tape,trf_id,trf_timestamp\n"
    )
    rows = [("A", '"14,41"', 0), ("A", "", 0), ("A", '"2,37"', 0), ("A", "37", 8), ("NA", "", 0)]
    for i, (symbol, conditions, correction) in enumerate(rows):
        stamp = 1704205800_000000001 + i
        text += f"{symbol},{conditions},{correction},4,1,{stamp - 9},10.{i},{i},{stamp},5,1,0,0\n"
    ticks = read(tmp_path, "2024-01-02.csv", text, symbol="A")
    assert list(ticks.time % 10) == [1, 2] and ticks.sessions.name == "XNYS"
    assert ticks.cleaning["condition"] == ticks.cleaning["corrected"] == 1


def test_metatrader_carries_unchanged_sides(tmp_path):
    text = "<DATE>\t<TIME>\t<BID>\t<ASK>\t<LAST>\t<VOLUME>\t<FLAGS>\n"
    for second, sides in enumerate(["1.10\t1.12", "1.11\t", "\t1.13"]):
        text += f"2026.07.01\t10:00:0{second}.250\t{sides}\t\t\t6\n"
    ticks = read(tmp_path, "mt5.csv", text, session="fx", tz="Europe/Athens")
    np.testing.assert_allclose(ticks.price, [1.11, 1.115, 1.12])
    assert ticks.time[0] == pd.Timestamp("2026-07-01 07:00:00.25").value
    with pytest.warns(jv.DataWarning, match="broker"):
        jv.read_ticks(tmp_path, session="fx")


def test_binance_futures(tmp_path):
    text = "agg_trade_id,price,quantity,first_trade_id,last_trade_id,transact_time,is_buyer_maker\n"
    text += "".join(f"{i},4200{i}.5,0.1,{i},{i},170420580{i}123,true\n" for i in range(3))
    ticks = read(tmp_path, "BTCUSDT-aggTrades-2024-01-02.csv", text)
    assert (ticks.symbol, ticks.sessions.per_year) == ("BTCUSDT", 365)
    assert ticks.time[0] == 1704205800123 * 10**6


def test_wrds_share_classes_are_two_symbols(tmp_path):
    text = "DATE,TIME_M,EX,SYM_ROOT,SYM_SUFFIX,TR_SCOND,SIZE,PRICE,TR_CORR\n"
    for suffix, price in (("A", 600_000), ("B", 400)):
        text += "".join(
            f"20240102,9:3{i}:00.5,N,BRK,{suffix},@,1,{price + i},00\n" for i in range(3)
        )
    (tmp_path / "taq.csv").write_text(text)
    panel = jv.read_panel(tmp_path)
    assert {name: ticks.price[0] for name, ticks in panel.items()} == {"BRK.A": 6e5, "BRK.B": 400}
