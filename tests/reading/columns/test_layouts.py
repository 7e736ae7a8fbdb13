"""Layouts that are told by a path, a schema or the numbers themselves, in files written here."""

import json
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import jaxvol as jv
from jaxvol.reading.daily_tables import is_daily

NEW_YORK = "America/New_York"
OHLC = ["open", "high", "low", "close"]
FIVE = pd.Timedelta("5min")


@pytest.fixture
def day(make_bars, make_times):
    """Five-minute bars of one New York session, stamped at their start."""
    return make_bars(make_times(["2024-07-16"], "09:30-16:00", tz=NEW_YORK))


def assert_bars(ticks, bars):
    assert ticks.kind == "bars"
    np.testing.assert_array_equal(ticks.time, (bars.index + FIVE).asi8)
    read = [ticks.extra["open"], ticks.extra["high"], ticks.extra["low"], ticks.price]
    np.testing.assert_allclose(np.transpose(read), bars[OHLC], rtol=1e-12)


def assert_points(ticks, bars, kind):
    assert ticks.kind == kind
    np.testing.assert_array_equal(ticks.time, uneven(bars).asi8)
    np.testing.assert_allclose(ticks.price, bars.close, rtol=1e-12)


def uneven(bars):
    return bars.index + pd.to_timedelta(np.arange(len(bars)) ** 2 * 7919 % 299_000, unit="ms")


def lines(*columns):
    return pd.DataFrame(
        {i: c if np.isscalar(c) else np.asarray(c) for i, c in enumerate(columns)}
    ).to_csv(header=False, index=False)


def lean(folder, path, members):
    (folder / path).parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(folder / path, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return folder / path


def milliseconds(time, zone):
    clock = time.tz_convert(zone).tz_localize(None)
    return (clock - clock.normalize()) // pd.Timedelta("1ms")


PARTIAL = pytest.mark.filterwarnings("ignore:.*cover less than half of the open hours")
LEAN = [  # class and market, the zone of its files, its scale, the session, a contract
    ("equity/usa", NEW_YORK, 10_000, "XNYS", ""),
    ("option/usa", NEW_YORK, 10_000, "XNYS", "_american_call_1000000_20240719"),
    ("index/usa", "America/Chicago", 1, "XNYS", ""),
    ("future/cme", "UTC", 1, "CMES", "_202409"),
    ("crypto/coinbase", "UTC", 1, "24/7", ""),
    ("forex/oanda", "UTC", 1, "fx", ""),
    ("forex/fxcm", "Etc/GMT+5", 1, "fx", ""),
]


@PARTIAL
@pytest.mark.parametrize(("market", "zone", "scale", "session", "contract"), LEAN)
def test_leans_bars(tmp_path, day, market, zone, scale, session, contract):
    prices = [(day[name] * scale).round(2) for name in OHLC]
    time = milliseconds(day.index, zone)
    sides = ([price + side * 0.01 * scale for price in prices] + [5] for side in (-1, 1))
    texts = {
        "trade": lines(time, *prices, day.volume),
        "quote": lines(time, *next(sides), *next(sides)),
    }
    for kind, text in (texts | {"openinterest": lines(time, 7)}).items():
        member = f"20240716_abc_minute_{kind}{contract}.csv"
        path = lean(tmp_path, f"{market}/minute/abc/20240716_{kind}.zip", {member: text})
    for source in (None, "mid"):
        assert_bars(ticks := jv.read_ticks(path.parent, source=source), day)
        assert (ticks.sessions.name, "size" in ticks.extra) == (session, source is None)
    hourly = day[6::12]
    text = lines(
        hourly.index.tz_convert(zone).strftime("%Y%m%d %H:%M"), *(p[6::12] for p in prices), 1
    )
    ticks = jv.read_ticks(lean(tmp_path, f"{market}/hour/abc.zip", {"abc.csv": text}))
    np.testing.assert_array_equal(ticks.time, (hourly.index + pd.Timedelta("1h")).asi8)
    np.testing.assert_allclose(ticks.price, hourly.close)


@PARTIAL
@pytest.mark.parametrize(("market", "zone", "scale", "session", "contract"), LEAN)
def test_leans_ticks(tmp_path, day, market, zone, scale, session, contract):
    time = milliseconds(uneven(day), zone)
    price, bid, ask = (((day.close + side) * scale).round(2) for side in (0, -0.01, 0.01))
    trade, quote = {
        "crypto": ([price, 1.5], [bid, 1.5, ask, 1.5]),
        "equity": ([price, 100, "N", 1, 0], [bid, 1, ask, 1, "N", 1, 0]),
        "forex": (None, [bid, ask]),
    }.get(market.split("/")[0], ([price, 1, "usa", "", 0], [bid, 1, ask, 1, "usa", 0]))
    for kind, cells in (("trade", trade), ("quote", quote)):
        if cells:
            member = {f"20240716_abc_tick_{kind}{contract}.csv": lines(time, *cells)}
            path = lean(tmp_path, f"{market}/tick/abc/20240716_{kind}.zip", member)
            assert_points(jv.read_ticks(path), day, f"{kind}s")


@PARTIAL
def test_leans_contracts_are_not_mixed(tmp_path, day):
    time = milliseconds(day.index, "UTC")
    members = {
        f"20240716_es_minute_trade_{expiry}.csv": lines(time, *(day[name] * k for name in OHLC), 1)
        for expiry, k in (("202409", 1), ("202412", 2))
    }
    path = lean(tmp_path, "future/cme/minute/es/20240716_trade.zip", members)
    assert_bars(jv.read_ticks(path, symbol="09"), day)
    assert list(jv.read_panel(path)) == ["ES_202409", "ES_202412"]
    with pytest.raises(jv.DataError, match="no symbol '2024' among"):
        jv.read_ticks(path, symbol="2024")


@PARTIAL
def test_leans_currencies_outside_their_folders_ask_for_the_zone(tmp_path, day):
    text = lines(milliseconds(uneven(day), "UTC"), day.close - 0.01, day.close + 0.01)
    path = lean(tmp_path, "20240716_quote.zip", {"20240716_abc_tick_quote.csv": text})
    with pytest.warns(jv.DataWarning, match="FXCM.*tz="):
        jv.read_ticks(path)
    assert_points(jv.read_ticks(path, tz="UTC"), day, "quotes")


def written(folder, columns, name="a.csv", **options):
    frame = pd.DataFrame({k: v if np.isscalar(v) else np.asarray(v) for k, v in columns.items()})
    frame.to_csv(folder / name, index=False, **options)
    return folder / name


@PARTIAL
@pytest.mark.parametrize(
    ("publisher", "session"), [(1, "CMES"), (39, "XNYS"), (22, "XNYS"), (57, "inferred")]
)
def test_databento_by_schema_and_publisher(tmp_path, day, publisher, session):
    now, stale = uneven(day).asi8, day.index[0].value
    head = {
        "ts_recv": now,
        "ts_event": stale,
        "rtype": 195,
        "publisher_id": publisher,
        "instrument_id": 7,
    }
    book = {
        f"{side}_px_00": ((day.close + d) * 1e9).round().astype(int)
        for side, d in (("bid", -0.01), ("ask", 0.01))
    }
    ticks = jv.read_ticks(written(tmp_path, head | {"price": 10**9} | book))
    assert_points(ticks, day, "quotes")
    assert session in ticks.sessions.name
    with pytest.raises(jv.DataError, match="schema"):
        jv.read_ticks(written(tmp_path, head | {"price": day.close, "stat_type": 3}))


def test_taq_as_wrds_r_and_nyse_write_it(tmp_path, day):
    time = uneven(day)
    head = {
        "DATE": 20240716,
        "TIME_M": time.strftime("%H:%M:%S.%f"),
        "EX": np.resize(list("NPZ"), len(day)),
        "SYM_ROOT": "NA",
    }
    book = {"BID": 1.0, "ASK": 999.0, "BEST_BID": day.close - 0.01, "BEST_ASK": day.close + 0.01}
    assert_points(jv.read_ticks(written(tmp_path, head | book)), day, "quotes")
    sale = {"SYM_SUFFIX": "NA", "TR_SCOND": "NA", "TR_CORR": "NA", "PRICE": day.close}
    assert_points(ticks := jv.read_ticks(written(tmp_path, head | sale)), day, "trades")
    assert ticks.symbol == "NA"
    head = {"Time": time.strftime("%H%M%S%f000"), "Exchange": "N", "Symbol": "ABC"}
    sale = {"Sale Condition": "@ F ", "Trade Volume": 1, "Trade Price": day.close}
    book = {"Bid_Price": day.close - 0.01, "Offer_Price": day.close + 0.01, "Quote_Condition": "R"}
    for kind, columns in (("trades", sale), ("quotes", book)):
        path = written(tmp_path, head | columns, "EQY_US_ALL_20240716", sep="|")
        path.write_text(path.read_text() + "END|20240716|78|||\n")
        assert_points(jv.read_ticks(path), day, kind)


@PARTIAL
def test_binance_book_ticker_and_polygon(tmp_path, day):
    time, bid, ask = uneven(day).asi8, day.close - 0.01, day.close + 0.01
    book = {
        "update_id": range(len(day)),
        "best_bid_price": bid,
        "best_bid_qty": 1,
        "best_ask_price": ask,
        "best_ask_qty": 1,
    }
    book |= {"transaction_time": time // 10**6, "event_time": time // 10**6 + 5}
    sale = {"exchange": 1, "price": day.close, "size": 1}
    codes = np.resize([209, 227, 232], len(day))
    for columns, header, kind, session in [
        (book, True, "quotes", "24/7"),
        (book, False, "quotes", "24/7"),
        (
            {"ticker": "X:BTC-USD", "conditions": 2, "participant_timestamp": time} | sale,
            True,
            "trades",
            "24/7",
        ),
        (
            {"ticker": "O:SPY24C1", "conditions": codes, "sip_timestamp": time} | sale,
            True,
            "trades",
            "XNYS",
        ),
        (
            {
                "ticker": "C:EUR-USD",
                "bid_price": bid,
                "ask_price": ask,
                "participant_timestamp": time,
            },
            True,
            "quotes",
            "fx",
        ),
    ]:
        assert_points(ticks := jv.read_ticks(written(tmp_path, columns, header=header)), day, kind)
        assert ticks.sessions.name == session
    ticks = jv.read_ticks(
        written(tmp_path, {"ticker": "X:BTC-USD", "window_start": day.index.asi8, **day})
    )
    assert_bars(ticks, day)
    assert ticks.sessions.per_year == 365


def test_sierra_chart(tmp_path, day):
    def export(time, bars):
        stamp = {"Date": "2024/7/16", " Time": time.strftime(" %H:%M:%S.%f")}
        names = [" Open", " High", " Low", " Last", " Volume"]
        cells = {name: [f" {x}" for x in bars[c]] for name, c in zip(names, bars, strict=True)}
        return jv.read_ticks(
            written(tmp_path, stamp | cells | {" NumberOfTrades": 1}), session="XNYS"
        )

    assert_bars(export(day.index, day), day)
    assert_points(export(uneven(day), day.assign(open=0)), day, "trades")


def test_a_feed_of_last_prices_with_the_days_range_and_volume(day):
    feed = {"ltp": day.close, "open": 100.0, "high": day.high.cummax(), "low": day.low.cummin()}
    feed = pd.DataFrame(feed | {"close": 99.0, "volume": day.volume.cumsum()}).set_index(
        uneven(day)
    )
    assert_points(ticks := jv.Ticks.from_frame(feed, session="XNYS"), day, "trades")
    np.testing.assert_array_equal(ticks.extra["size"], day.volume)


@pytest.mark.parametrize("by_ticker", [False, True])
def test_yfinances_two_levels(tmp_path, day, by_ticker):
    assets = {"ABC": day, "7203.T": (2 * day).drop(day.index[5:20])}
    frame = pd.concat(
        {k: v.rename(columns=str.title) for k, v in assets.items()},
        axis=1,
        names=["Ticker", "Price"],
        sort=True,
    )
    one, frame = (
        f.rename_axis("Datetime") if by_ticker else f.rename_axis("Datetime").swaplevel(axis=1)
        for f in (frame[["ABC"]], frame)
    )
    frame.to_csv(tmp_path / "a.csv")
    frame.to_parquet(tmp_path / "a.parquet")
    for given in (frame, frame.reset_index(), tmp_path / "a.csv", tmp_path / "a.parquet"):
        panel = jv.read_panel(given, session="XNYS")
        for name, bars in assets.items():
            assert_bars(panel[name], bars)
    assert_bars(jv.Ticks.from_frame(one, session="XNYS"), day)
    assert_bars(jv.Ticks.from_frame(frame, session="XNYS", symbol="ABC"), day)


def test_json_in_its_common_shapes(tmp_path, day):
    flat = day.reset_index().assign(time=day.index.strftime("%Y-%m-%dT%H:%M:%S%z"))
    rows = flat.rename(columns=lambda name: name[0]).to_dict("records")
    epochs = flat.assign(time=day.index.asi8 // 10**6)
    texts = [flat.to_json(orient=orient) for orient in ("records", "columns", "split", "table")]
    texts += [flat.to_json(orient="records", lines=True), epochs.to_json(orient="values")]
    texts += [flat.set_index("time").to_json(orient=orient) for orient in ("index", "columns")]
    texts += [json.dumps(flat.to_dict("list"), indent=1), json.dumps({"ok": 1, "results": rows})]
    for text in texts:
        (tmp_path / "a.json").write_text(text)
        assert_bars(jv.read_ticks(tmp_path, session="XNYS"), day)
    (tmp_path / "a.json").write_text(json.dumps({"bars": {"A": rows, "B": rows}}))
    assert list(jv.read_panel(tmp_path, session="XNYS")) == ["A", "B"]
    day.to_csv(tmp_path / "a.csv")
    assert_bars(jv.read_ticks(tmp_path, session="XNYS"), day)
    for text, message in ((texts[0][:-9], "damaged"), ('{"error": "no key"}', "no table")):
        (tmp_path / "a.json").write_text(text)
        with pytest.raises(jv.DataError, match=message):
            jv.read_ticks(tmp_path / "a.json")


@pytest.mark.parametrize("order", ["ohlc", "ochl", "lhoc"])
def test_bars_without_a_header(tmp_path, day, order):
    prices = [day[name] for letter in order for name in OHLC if name[0] == letter]
    spell = day.index.strftime
    for stamp in (
        [spell("%Y-%m-%d %H:%M")],
        [day.index.asi8 // 10**6],
        [(day.index.tz_localize(None) - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")],
        ["ABC", spell("%Y%m%d"), spell("%H:%M")],
        ["ABC", 5, spell("%Y%m%d"), spell("%H%M%S")],
    ):
        (tmp_path / "a.csv").write_text(lines(*stamp, *prices, day.volume, 0))
        assert_bars(ticks := jv.read_ticks(tmp_path, session="XNYS"), day)
        np.testing.assert_array_equal(ticks.extra["size"], day.volume)


def test_a_header_that_leaves_out_the_time(tmp_path, day):
    rows = lines("2024-07-16", day.index.strftime("%H:%M:%S"), *(day[name] for name in OHLC))
    (tmp_path / "a.csv").write_text("Date,Open,High,Low,Close\n" + rows)
    assert_bars(jv.read_ticks(tmp_path, session="XNYS"), day)


def test_spreadsheet_serials_and_bars_of_both_sides(day):
    def serials(time):
        return (time.tz_localize(None) - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")

    frame = pd.DataFrame({"time": serials(uneven(day)), "price": day.close.to_numpy()})
    assert_points(jv.Ticks.from_frame(frame, session="XNYS"), day, "trades")
    sides = {
        f"{side}{name.title()}": day[name] + d
        for side, d in (("Bid", -0.01), ("Ask", 0.01))
        for name in OHLC
    }
    frame = pd.DataFrame(sides).assign(Time=np.round(serials(day.index), 9)).reset_index(drop=True)
    assert_bars(jv.Ticks.from_frame(frame, session="XNYS"), day)


@pytest.mark.parametrize(("width", "scale"), [(8, 10**7), (16, 10**14)])
def test_binary_prices(tmp_path, day, width, scale):
    cells = [(round(100 * x) * scale).to_bytes(width, "little") for x in day.close]
    columns = {"price": pa.array(cells, pa.binary(width)), "ts_event": uneven(day).asi8}
    pyarrow.parquet.write_table(pa.table(columns | {"ts_init": day.index.asi8}), tmp_path / "a")
    assert_points(jv.read_ticks(tmp_path / "a", session="XNYS"), day, "trades")
    with pytest.raises(jv.DataError, match="binary"):
        jv.Ticks.from_frame(pa.table(columns))


def test_files_that_only_resemble_a_vendors(tmp_path, day):
    ends = (day.index + FIVE).tz_convert("UTC").strftime("%Y%m%d %H%M%S")
    text = lines(ends, *(day[name] for name in OHLC), 0).replace(",", ";")
    for name in ("^IDX.Last.txt", "index.txt"):
        (tmp_path / name).write_text(text)
    assert_bars(jv.read_ticks(tmp_path / "^IDX.Last.txt", session="XNYS"), day)
    with pytest.warns(jv.DataWarning, match="format='histdata' or format='ninjatrader'"):
        jv.read_ticks(tmp_path / "index.txt")
    rows = day.assign(side=np.resize(["bid", "ask"], len(day)))[["side", "close", "volume"]]
    rows = rows.rename(columns={"close": "price"}).set_index(uneven(day))
    assert_points(jv.Ticks.from_frame(rows), day, "trades")
    numbered = rows.assign(side=np.resize([1, 2], len(day)))
    assert_points(jv.Ticks.from_frame(numbered), day, "trades")
    for updates in (
        rows.assign(is_snapshot=False),
        rows.assign(volume=rows.volume % 3),
        numbered.assign(action=np.resize([1, 2, 3], len(day))),
        numbered.assign(side="BUY", action="ADD", ts_event=rows.index, ts_init=rows.index),
    ):
        with pytest.raises(jv.DataError, match="order book"):
            jv.Ticks.from_frame(updates)


def test_daily_bars_go_to_read_daily(tmp_path, make_bars):
    bars = make_bars(pd.bdate_range("2024-01-02", periods=40))
    columns = [bars[name] for name in bars]
    titled = bars.rename(columns=str.title).rename_axis("Date")
    for text in (
        titled.assign(**{"Adj Close": bars.close / 2}).to_csv(),
        titled.tz_localize(NEW_YORK).to_csv(),
        titled.shift(freq="16h").to_csv(),
        titled.rename(columns={"Close": "Price"})
        .assign(Volume="1.2M")[::-1]
        .to_csv(date_format="%m/%d/%Y"),
        titled.rename(columns="<{}>".format).to_csv(date_format="%Y%m%d"),
        pd.concat({"ABC": titled}, axis=1, names=["Ticker", "Price"]).swaplevel(axis=1).to_csv(),
        titled.reset_index().to_json(orient="records", date_format="iso"),
        lines(bars.index.strftime("%Y.%m.%d"), "00:00", *columns),
        lines(bars.index.strftime("%Y%m%d 00:00"), *columns),
    ):
        (path := tmp_path / "a.csv").write_text(text)
        assert is_daily(path)
        np.testing.assert_array_equal((table := jv.read_daily(path))[OHLC], bars[OHLC])
        assert (table.index == bars.index).all()
        with pytest.raises(jv.DataError, match="jaxvol forecast"):
            jv.read_ticks(path)
