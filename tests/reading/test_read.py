"""Generic tables: every spelling reads back equal, and damage gives a DataError."""

import bz2
import gzip
import lzma
import random
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxvol as jv
from jaxvol.reading.daily_tables import is_daily, read_daily
from jaxvol.reading.files import sources
from jaxvol.reading.read import group_assets

NEW_YORK = "America/New_York"


def trades(seed=0, rows=60, level=1234.0):
    """Two days on either side of a change of clocks, one of them after the 12th."""
    rng = np.random.default_rng(seed)
    days = pd.to_datetime(["2024-03-08", "2024-03-13"]).repeat(rows // 2)
    clock = np.sort(rng.choice(np.arange(34_200_001, 57_600_000, 997), (2, rows // 2), False))
    time = (days + pd.to_timedelta(clock.ravel(), unit="ms")).tz_localize(NEW_YORK).as_unit("ns")
    price = np.round(level + 0.05 * rng.integers(-2, 3, rows).cumsum(), 2)
    return pd.DataFrame({"time": time, "price": price, "size": rng.integers(1, 5000, rows) * 1.0})


def assert_reads_as(ticks, frame):
    pd.testing.assert_frame_equal(ticks.to_frame(), frame, check_exact=True)


def written(pattern):
    return lambda t: {"time": t.dt.strftime(pattern)}


def split(date, clock):
    return lambda t: {"date": t.dt.strftime(date), "time": clock(t)}


def since_midnight(t):
    return (t.dt.hour * 3600 + t.dt.minute * 60 + t.dt.second) * 1000 + t.dt.microsecond // 1000


STAMPS = [
    written("%Y-%m-%d %H:%M:%S.%f"),
    written("%Y-%m-%dT%H:%M:%S.%f%z"),
    written("%Y-%m-%d %H:%M:%S.%f %Z"),
    written("%Y-%m-%d %H:%M:%S,%f America/New_York"),
    written("%d/%m/%Y %H:%M:%S.%f"),
    written("%m/%d/%y %I:%M:%S.%f %p"),
    written("%d.%m.%Y %H:%M:%S.%f GMT%z"),
    written("%d %b %Y %H:%M:%S.%f"),
    written("%B %d, %Y %H:%M:%S.%f"),
    written("%d%b%Y:%H:%M:%S.%f"),
    written("%Y.%m.%dD%H:%M:%S.%f000"),
    written("%Y%m%d %H%M%S%f"),
    written("%Y%m%d-%H:%M:%S.%f"),
    written("%Y%m%d%H%M%S.%f"),
    lambda t: {"timestamp": t.dt.strftime("%Y%m%d%H%M%S%f").str[:17]},
    lambda t: {"timestamp": t.dt.tz_convert("UTC").dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ")},
    lambda t: {"ts": (t.astype("int64") // 10**6 / 1000).map("{:.3f}".format)},
    *(lambda t, unit=unit: {"time": t.astype("int64") // unit} for unit in (1, 10**3, 10**6)),
    split("%Y-%m-%d", lambda t: t.dt.strftime("%H:%M:%S.%f").str.lstrip("0")),
    split("%d-%m-%Y", since_midnight),
    split("%Y%m%d", lambda t: since_midnight(t) / 1000),
    split("%Y/%m/%d", lambda t: t.dt.strftime("%H%M%S%f").str[:9].astype(int)),
    split("%Y-%m-%d 00:00:00", lambda t: t.dt.strftime("%H:%M:%S.%f%z")),
    lambda t: {
        "day": t.dt.date,
        "hour": t.dt.hour,
        "minute": t.dt.minute,
        "second": since_midnight(t) % 60_000 / 1000,
    },
    lambda t: (
        {p: getattr(t.dt, p) for p in ("year", "month", "day", "hour", "minute", "second")}
        | {"ms": t.dt.microsecond // 1000}
    ),
]
NUMBERS = [
    "{:.2f}".format,
    "{:,.2f}".format,
    "{:.8E}".format,
    lambda x: f"{x:.2f}".replace(".", ","),
    lambda x: f"{x:_.2f}".replace(".", ",").replace("_", "."),
    lambda x: f"{x:_.2f}".replace(".", ",").replace("_", "\xa0"),
    lambda x: f"{x:_.2f}".replace("_", "'"),
]


def zipped(data):
    buffer = pa.BufferOutputStream()
    with zipfile.ZipFile(pa.PythonFile(buffer, "w"), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("trades.csv", data)
    return buffer.getvalue().to_pybytes()


PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress, zipped]
PACKERS += [lambda data: pa.compress(data, "zstd", asbytes=True)]


def spell(frame, seed):
    pick = random.Random(seed).choice
    number = pick(NUMBERS)
    columns = STAMPS[seed % len(STAMPS)](frame.time)
    table = pd.DataFrame(columns | {name: frame[name].map(number) for name in ("price", "size")})
    table = table.rename(columns=pick([str.lower, str.upper, str.title]))
    table = table.iloc[:: pick([1, 1, -1]), :: pick([1, -1])]
    lines = table.to_csv(
        sep=pick(",;\t| "), index=pick([True, False]), index_label="n"
    ).splitlines()
    lines.insert(pick(range(2, len(lines))), pick(["", "   "]))
    lines = pick([[], ["Trades in March 2024", ""], ["# exported 2024-04-01 10:00"]]) + lines
    text = pick(["\n", "\r\n", "\r"]).join(lines) + pick(["", "\n\n"])
    return text.encode(pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))


@pytest.mark.parametrize("first", range(0, 270, 27))
def test_any_spelling_reads_back_equal(tmp_path, first):
    for seed in range(first, first + 27):
        frame, path = trades(seed), tmp_path / f"{seed}.csv"
        path.write_bytes(random.Random(-seed).choice(PACKERS)(spell(frame, seed)))
        assert_reads_as(jv.read_ticks(path, session="XNYS"), frame)


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 3, 20])):
        at = rng.randrange(len(data) + 1) if rng.random() < 0.7 else rng.randrange(40)
        junk = rng.choice([b"", b"\n", b'"', b",", b"-", b"9" * 12, b"e999", rng.randbytes(2)])
        data[at : at + rng.choice([0, 1, 1, 8, 8, 10**4])] = junk
    return bytes(data)


def samples(folder, seed):
    frame = trades(seed)
    kind = seed % 8
    if kind == 0:
        return frame.to_parquet()
    if kind == 1:
        frame.assign(time=frame.time.dt.tz_localize(None)).to_excel(folder / "x.xlsx", index=False)
        return (folder / "x.xlsx").read_bytes()
    if kind == 2:
        quotes = frame.assign(bid=frame.price, ask=frame.pop("price") + 0.05, ex="N", symbol="A")
        return quotes.to_csv(index=False).encode()
    if kind == 3:
        days = pd.bdate_range("2024-01-01", periods=len(frame))
        return frame.assign(time=days).to_csv(index=False).encode()
    return random.Random(seed).choice([bytes] * 12 + PACKERS)(spell(frame, seed))


@pytest.mark.filterwarnings("ignore::jaxvol.errors.DataWarning")  # damage may draw any
@pytest.mark.parametrize("first", range(0, 400, 100))
def test_a_mutated_file_gives_a_result_or_a_data_error(tmp_path, first):
    outcomes = set()
    for seed in range(first, first + 100):
        path = tmp_path / f"{seed}.csv"
        path.write_bytes(mutate(samples(tmp_path, seed), random.Random(seed)))
        try:
            if is_daily(path):
                assert read_daily(path).index.is_monotonic_increasing
                continue
            ticks = jv.read_ticks(path, session=[None, "09:30-16:00", "fx"][seed % 3], tz=NEW_YORK)
            assert np.all(np.diff(ticks.time) > 0) and np.all(np.isfinite(np.log(ticks.price)))
            outcomes.add("read")
        except jv.DataError as error:
            assert str(error).isprintable()
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_frames_and_binary_files(tmp_path):
    frame = trades()
    naive = frame.assign(time=frame.time.dt.tz_localize(None).dt.as_unit("ms"))
    parts = naive.assign(date=naive.time.dt.date, time=naive.time.dt.time)
    given = [
        frame,
        naive,
        parts,
        frame.set_index("time"),
        naive.set_index("time").rename_axis(None),
    ]
    given += [naive.astype(str), naive.astype({"price": "float32", "size": "Int64"})]
    given += [pl.from_pandas(frame), pl.from_pandas(naive).lazy(), pa.table(parts)]
    for one in given:
        assert_reads_as(jv.Ticks.from_frame(one, session="XNYS"), frame)
    frame.set_index("time").to_parquet(tmp_path / "a.parquet")
    naive.to_feather(tmp_path / "a.feather")
    naive.to_excel(tmp_path / "a.xlsx", startrow=2)
    parts.to_excel(tmp_path / "b.xlsx", index=False)
    for path in tmp_path.iterdir():
        assert_reads_as(jv.read_ticks(path, session="XNYS"), frame)


def test_the_callers_frame_is_neither_changed_nor_shared():
    frame = trades()
    frame["time"] = frame.time.dt.tz_localize(None)
    frame.loc[3, "price"] = -1.0
    for given in (frame, pl.from_pandas(frame)):
        before = given.to_numpy().copy()
        ticks = jv.Ticks.from_frame(given, session="XNYS")
        ticks.price[:] = 0
        assert np.array_equal(given.to_numpy(), before)


def test_aligned_columns_and_r_row_names(tmp_path):
    frame, path = trades(), tmp_path / "trades.txt"
    naive = frame.assign(time=frame.time.dt.tz_localize(None))
    for text in (naive.to_string(index=False), naive.to_string(), naive.to_csv(index_label=False)):
        path.write_text(text)
        assert_reads_as(jv.read_ticks(path, session="XNYS"), frame)


def test_a_fault_far_into_a_long_file(tmp_path):
    time = pd.Timestamp("2024-03-13 09:30") + pd.to_timedelta(np.arange(90_000) * 250, unit="ms")
    frame = pd.DataFrame({"time": time, "price": (100 + np.arange(90_000) % 2 / 100).astype(str)})
    frame.loc[80_000, "price"] = "n.a."
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(frame.to_csv(index=False).encode(), 1))
    with pytest.warns(jv.DataWarning, match=r"'n\.a\.' in data row 80,001"):
        ticks = jv.read_ticks(tmp_path, tz="UTC")
    np.testing.assert_array_equal(ticks.time, time.delete(80_000).as_unit("ns").asi8)


ROWS = "".join(f"2024-01-02 10:00:0{i},10{i}\n" for i in range(5))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("time,price\n", {}, "no rows"),
        ("time,price\n2024-01-02 10:00:00,100\n", {}, "only one tick"),
        ("size,price\n1,100\n2,101\n", {}, "no time column"),
        ("time,price\n0,100\n1,101\n2,100\n", {}, "Row numbers"),
        ("date,time,price\n2024-01-02,1,100\n2024-01-02,2,101\n", {}, "row numbers"),
        ("time,price\n10:00:00,100\n10:00:01,101\n", {}, "without a date"),
        ("time,price\n01/02/2024 10:00,100\n01/02/2024 10:01,101\n", {}, "dayfirst="),
        ("time,price\n13/02/2024 10:00,100\n02/14/2024 10:01,101\n", {}, "one order"),
        ("time;price\n2024-01-02 10:00;1,234\n2024-01-02 10:01;1,235\n", {}, "decimal="),
        ("time,price\n2024-01-02 10:00Z,1\n2024-01-02 10:01,1\n", {}, "offset"),
        ("time,price\n" + ROWS.replace("\n", ",5\n"), {}, "do not have 2 fields"),
        ("time,price,price\n" + ROWS.replace("\n", ",5\n"), {}, "both named"),
        (ROWS.replace("\n", ",5\n"), {}, "no header"),
        ("time,value\n" + ROWS, {}, "no price column"),
        ("time,price\n" + ROWS, {"columns": {"price": "last"}}, "no column 'last'"),
        ("time,price\n" + ROWS, {"columns": {"px": "price"}}, "not a role"),
        ("time,price\n" + ROWS, {"session": "Gotham"}, "unknown"),
        ("time,price\n" + ROWS, {"tz": "Gotham"}, "not a time zone"),
        ("time,price\n" + ROWS, {"format": "gotham"}, "unknown"),
        ("time,price\n" + ROWS, {"venue": "N"}, "column of venues"),
        ("time,price\n" + ROWS, {"source": "mid"}, "trades only"),
        ("time,price\n" + ROWS, {"bar_stamp": "end"}, "for bars"),
        ("time,price\n" + ROWS, {"clean": {"outliers": False}}, "no rule 'outliers'"),
        ("time,price\n" + ROWS, {"clean": "no"}, "clean must be True or False"),
        ("time,price\n" + ROWS, {"clean": {"outlier": "no"}}, "must be True or False"),
        ("time,price\n" + ROWS, {"dayfirst": "no"}, "dayfirst must be True or False"),
        ("time,price\n" + ROWS, {"format": 3}, "format must be"),
        ("time,price\n" + ROWS, {"symbol": ["A"]}, "symbol must be"),
        ("time,price\n" + ROWS, {"ties": True}, "ties must be one of"),
        ("time,price\n" + "1" * 3_000_000, {}, "line longer"),
        ("1," * 20_000 + "\n", {}, "columns and the limit"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_refusals_name_the_cause_in_one_line(tmp_path, text, options, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(jv.DataError, match=message) as refusal:
        jv.read_ticks(tmp_path / "a.csv", **options)
    assert "\n" not in str(refusal.value)


def test_options_settle_what_the_file_does_not(tmp_path):
    (tmp_path / "a.csv").write_text("01/02/2024 10:00;7;1,234\n01/02/2024 10:01;7;1,235\n")
    for dayfirst, decimal, date, price in [
        (True, ",", "2024-02-01", 1.234),
        (False, ".", "2024-01-02", 1234),
    ]:
        ticks = jv.read_ticks(
            tmp_path, dayfirst=dayfirst, decimal=decimal, columns={"time": 0, "price": 2}
        )
        assert (str(ticks.sessions.dates[0]), ticks.price[0]) == (date, price)


@pytest.mark.filterwarnings("ignore:.*cover less than half of the open hours")
def test_guesses_that_could_mislead_are_said_aloud(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("time;price\n" + ROWS.replace(",1", ";1.2"))
    with pytest.warns(jv.DataWarning, match="decimal="):
        assert jv.read_ticks(path).price[0] == 1.2
    assert jv.read_ticks(path, decimal=",").price[0] == 1200
    path.write_text("time,price\n" + "".join(f"24-03-{day} 10:00,1\n" for day in (11, 12, 13)))
    with pytest.raises(jv.DataError, match="two-digit year"):
        jv.read_ticks(path)


@pytest.mark.parametrize(
    "text",
    [
        "hour,minute,second,price\n10,0,1.5,1\n10,0,2,1",
        "time,second,ms,price\n10:00,1,500,1\n10:00,2,0,1",
        "time,ms,price\n2024-01-02 10:00:01,500,1\n2024-01-02 10:00:02,0,1",
        "time,second,ms,price\n10:00:01.5,1,500,1\n10:00:02,2,0,1",
        "date,price\n45293.41668402778,1\n45293.41668981482,1",
    ],
)
@pytest.mark.filterwarnings("ignore:.*cover less than half of the open hours")
def test_times_in_pieces(tmp_path, text):
    (tmp_path / "2024-01-02.csv").write_text(text)
    assert list(jv.read_ticks(tmp_path, session="XNYS").seconds) == [1801.5, 1802]


def test_days_are_those_of_the_offset_in_the_file(tmp_path):
    time = pd.date_range("2024-01-02 10:00", periods=361, freq="min", tz="Australia/Sydney")
    pd.DataFrame({"time": time, "price": 1.0}).to_csv(tmp_path / "a.csv", index=False)
    assert jv.read_ticks(tmp_path).sessions.name == "10:00-16:00 (inferred)"


@pytest.mark.filterwarnings("ignore:.*cover less than half of the open hours")
def test_one_file_settles_the_order_of_dates_for_the_others(tmp_path):
    for day in (1, 13):
        (tmp_path / f"{day}.csv").write_text(
            "time,price\n" + ROWS.replace("2024-01-02", f"{day}/2/2024")
        )
    assert list(jv.read_ticks(tmp_path).sessions.dates.astype(str)) == ["2024-02-01", "2024-02-13"]


@pytest.mark.parametrize("pack", [gzip.compress, zipped])
def test_a_file_that_unpacks_too_far_is_refused(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(sources, "FREE_BYTES", 2**21)
    (tmp_path / "a.zip").write_bytes(pack(b"time,price\n" + ROWS[:24].encode() * 400_000))
    with pytest.raises(jv.DataError, match="unpacks to more"):
        jv.read_ticks(tmp_path)


def test_assets_are_never_mixed(tmp_path):
    a, b = trades(1), trades(2, level=50.0)
    a.to_csv(tmp_path / "AAA.csv", index=False)
    b.to_csv(tmp_path / "BBB.csv", index=False)
    with pytest.raises(jv.DataError, match="read_panel"):
        jv.read_ticks(tmp_path)
    assert_reads_as(jv.read_ticks(tmp_path, symbol="BBB", session="XNYS"), b)
    both = pd.concat([a.assign(ticker="AAA"), b.assign(ticker="BBB")])
    with pytest.raises(jv.DataError, match="2 symbols"):
        jv.Ticks.from_frame(both)
    with pytest.raises(jv.DataError, match="several assets"):
        jv.Ticks.from_frame(both.rename(columns={"ticker": "which"}))
    for given in (tmp_path, both):
        panel = jv.read_panel(given, session="XNYS")
        assert [ticks.symbol for ticks in panel.values()] == list(panel) == ["AAA", "BBB"]
        assert_reads_as(panel["AAA"], a)
    with pytest.warns(jv.DataWarning, match="left out.*'C'.*one tick"):
        assert len(jv.read_panel(pd.concat([both, a[:1].assign(ticker="C")]))) == 2


def test_files_are_grouped_without_being_opened(tmp_path):
    expected = {
        "7203": ["7203.csv"],
        "AMZN": [f"AMZN_2012-06-21_34200000_57600000_{x}_1.csv" for x in ("message", "orderbook")],
        "GE": ["2024-01-02/GE.csv", "2024-01-03/GE.csv"],
        "MSFT": ["MSFT_2024-01-02.csv.gz", "MSFT_trades_20240103.csv"],
        "asset_01": ["asset_01.parquet"],
        "asset_02": ["asset_02.parquet"],
        "ibm": ["ibm/20131007_quote.zip", "ibm/20131007_trade.zip"],
    }
    for name in ["README.txt", ".hidden.csv", *(n for names in expected.values() for n in names)]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert group_assets(tmp_path) == {k: [tmp_path / n for n in v] for k, v in expected.items()}
    assert list(group_assets(tmp_path / "ibm")) == list(group_assets(tmp_path / "ibm/*")) == ["ibm"]


def test_reading_does_not_import_jax():
    code = "import sys, jaxvol.reading.read, jaxvol.data.daily; print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"False"


def test_the_note_on_ties_tells_what_was_done_to_closes():
    time = pd.date_range("2024-03-13 09:31", periods=390, freq="min")
    frame = pd.DataFrame({"time": time, "price": 100 + 0.01 * (np.arange(390) % 7)})
    again = frame.iloc[[200]].assign(price=100.1)
    ticks = jv.Ticks.from_frame(pd.concat([frame[:201], again, frame[201:]]), session="XNYS")
    assert ticks.price[200] == 100.1 and "Of bars with one stamp the last was kept." in ticks.notes
