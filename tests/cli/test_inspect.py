"""`jaxvol inspect`, and remedies that work when they are pasted into Python or a shell."""

import re
import shlex
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.common.terminal import as_flags
from jaxvol.cli.main import app
from jaxvol.reading import inspection


def trades(first="2024-03-13 09:30", rows=390):
    rng = np.random.default_rng(0)
    seconds = 60 * np.arange(rows) + rng.integers(1, 59, rows)
    price = np.round(100 + 0.02 * rng.normal(size=rows).cumsum(), 2)
    time = pd.Timestamp(first) + pd.to_timedelta(seconds, unit="s")
    return pd.DataFrame({"time": time, "price": price})


def inspect(*arguments):
    result = CliRunner().invoke(app, ["inspect", *map(str, arguments)])
    if isinstance(result.exception, jv.DataError):
        return f"error: {as_flags(str(result.exception))}"
    assert result.exit_code == 0, result.output
    return result.output


DAY = trades()
SESSION = {"session": "XNYS"}
# The file, the options that it is first read with, and the rows that the remedy must give.
TROUBLES = {
    "zone": (trades("2024-03-13 13:30").to_csv(), SESSION, 390),
    "zone of hours": (
        trades("2024-03-13 13:30Z").to_csv(),
        {"session": "09:30-16:00", "tz": "UTC"},
        390,
    ),
    "clock of hours": (trades("2024-03-13 13:30").to_csv(), {"session": "09:30-16:00"}, 390),
    "no zone for hours": (trades("2024-03-13 09:30Z").to_csv(), {"session": "09:30-16:00"}, 390),
    "long day": (trades("2024-03-13 04:00", 900).to_csv(), SESSION, 900),
    "short day": (DAY[:30].to_csv(), SESSION, 30),
    "closed day": (trades("2024-03-16 10:00", 60).to_csv(), SESSION, 60),
    "one day's break": (DAY.drop(range(120, 210)).to_csv(), SESSION, 300),
    "extract": (pd.concat([DAY[:60], trades("2024-03-14 09:30", 60)]).to_csv(), SESSION, 120),
    "order of dates": (trades("2024-03-04 09:30").to_csv(date_format="%d/%m/%Y %X"), {}, 390),
    "decimal mark": (DAY.to_csv(sep=";", decimal=",", float_format="%.3f"), {}, 390),
    "no header": (DAY.assign(size=5).to_csv(header=False), {}, 390),
    "quotes without a header": (
        DAY.assign(ask=DAY.price + 0.01).to_csv(header=False, index=False),
        {},
        390,
    ),
    "date and time apart, without a header": (
        DAY.assign(time=DAY.time.dt.date, size=5, clock=DAY.time.dt.time).to_csv(header=False),
        {},
        390,
    ),
    "digits for the time, without a header": (
        DAY.set_index([DAY.time.dt.date, DAY.time.dt.strftime("%H%M%S")]).price.to_csv(
            header=False
        ),
        {},
        390,
    ),
    "quotes with no last trade": (
        DAY.assign(last=0, bid=DAY.price, ask=DAY.price + 0.01).drop(columns="price").to_csv(),
        {},
        390,
    ),
    "name of the price": (DAY.rename(columns={"price": "Deal rate"}).to_csv(), {}, 390),
    "odd name of the price": (
        DAY.set_axis(["when", "a,b'"], axis=1).to_csv(),
        {"columns": {"time": "when"}},
        390,
    ),
    "two prices": (DAY[["time", "price", "price"]].to_csv(), {}, 390),
    "minutes": (DAY.assign(date="2024-03-13", time=range(390)).to_csv(index=False), SESSION, 390),
    "symbols": (
        pd.concat([DAY.assign(symbol="BRK B"), DAY[:9].assign(symbol="A")]).to_csv(),
        {"symbol": "C"},
        390,
    ),
    "venue": (DAY.assign(ex="N").to_csv(), {"venue": "Q"}, 390),
    "rule": (
        DAY.assign(cond=np.resize(list("@@@Z"), 390)).to_csv(),
        {"clean": {"outlier": False}},
        390,
    ),
    "vendor": (
        DAY.assign(h=DAY.price, l=DAY.price, c=DAY.price, v=0)
        .assign(time=pd.date_range("2024-03-12 17:00", periods=390, freq="3min"))
        .to_csv(header=False, index=False, sep=";", date_format="%Y%m%d %H%M%S"),
        {},
        390,
    ),
}
KEYWORDS = re.compile(r"""\b\w+=(?:'[^']+'|\{.+?\}|True|False)(?:, tz='[^']+')?""")
FLAGS = re.compile(r"""--dayfirst|--\w+ (?:'[^']+'|"[^"]+"|[\w/:=,+-]*\w)(?: --tz [\w/+-]*\w)?""")


@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_remedy_works_when_pasted(tmp_path, trouble):
    text, options, rows = TROUBLES[trouble]
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises((jv.DataError, jv.DataWarning)) as complaint:
        with_warnings_as_errors(path, options)
    remedy = eval(f"dict({KEYWORDS.search(str(complaint.value))[0]})")
    assert len(with_warnings_as_errors(path, options | remedy)) == rows

    given = shlex.split(as_flags(" ".join(f"{name}={value!r}" for name, value in options.items())))
    said = re.search("(error|warning): .*", inspect(path, *given))[0]
    remedy = FLAGS.search(said)[0]
    shown = inspect(path, *given, *shlex.split(remedy))
    assert f", {rows} " in shown and not re.search("error|warning", shown)


def with_warnings_as_errors(path, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return jv.read_ticks(path, **options)


def test_a_refusal_shows_the_first_row_as_it_was_understood(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("when,what\n2024-03-13 10:00,-3\n2024-03-13 10:01,7\n")
    with pytest.raises(jv.DataError, match="read as: when '2024-03-13 10:00', what '-3'"):
        jv.read_ticks(path)
    path.write_text("time,price\n1710320400000,101.5\n")
    with pytest.raises(
        jv.DataError, match=r"read as: time 2024-03-13 09:00:00\+00:00, price 101.5"
    ):
        jv.read_ticks(path)


def test_inspect_shows_what_was_understood_without_jax(tmp_path):
    frame = pd.concat([trades("2024-03-13 09:00", 5), DAY]).set_axis(["TS", "Last"], axis=1)
    frame.to_csv(path := tmp_path / "ABC.csv", index=False)
    code = "import atexit, sys; from jaxvol.cli.main import main; "
    code += "atexit.register(lambda: print('jax' in sys.modules)); main()"
    shown = subprocess.check_output(
        [sys.executable, "-c", code, "inspect", path, "--session", "XNYS"], text=True
    )
    for part in (
        "Layout: generic, trades",
        "Columns: time from 'TS', price from 'Last'",
        "Asset: ABC, 390 trades",
        "Zone: America/New_York",
        "1 of XNYS from 2024-03-13 to 2024-03-13, usually 09:30-16:00",
        "Dropped: 5 outside_session",
        f"{DAY.time[0]}-04:00 {DAY.price[0]}",
    ):
        assert part in " ".join(shown.split())
    assert shown.endswith("False\n")


def test_inspect_reads_the_start_of_long_files_and_knows_daily_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(inspection, "MOST_ROWS", 100)
    DAY.to_csv(tmp_path / "A.csv")
    DAY.to_parquet(tmp_path / "B.parquet")
    shown = inspect(tmp_path)
    assert "2 assets" in shown and shown.count("100 trades") == shown.count("Only the start") == 2
    assert inspect(tmp_path, "--all").count("390 trades") == 2
    DAY.assign(time=pd.bdate_range("2020-01-01", periods=390)).to_csv(
        tmp_path / "C.csv", index=False
    )
    shown = inspect(tmp_path / "C.csv")
    for part in ("Daily table: 390 days", "date from 'time', price from 'price'", "Dropped: no"):
        assert part in shown
