import io
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.cli.watching import follow
from jaxvol.cli.watching.lines import GrowingFile, table_of
from tests.models.tick_sv.live.test_feed import eventful, split


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """A saved fit, the lines of its next day's ticks, and the minutes that they complete."""
    frame = eventful(1).assign(time=lambda rows: rows["time"].dt.floor("us"))
    fit, later, _ = split(jv.Ticks.from_frame(frame, session="XNYS", clean=False))
    fit.save(path := tmp_path_factory.mktemp("watch") / "fit.jaxvol")
    rows = later[:4000]
    return path, rows, fit.live().update(rows)


@pytest.fixture(autouse=True)
def own_signals():
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


def check(table, expected):
    table = table[table["time"] != "time"].drop_duplicates()
    assert list(pd.to_datetime(table["time"], utc=True)) == list(expected.index)
    np.testing.assert_allclose(table[expected.columns].astype(float), expected, rtol=1e-9)


def test_a_file_is_resumed_and_its_bad_lines_are_counted(jaxvol, case, tmp_path):
    fit, rows, expected = case
    lines, printed = rows.to_csv(index=False).splitlines(keepends=True), ""
    lines[900:900] = ["garbage\n", "2020-01-06 10:00:00,7,1\n", "\n", '"\n']
    for part in (lines[:1500], lines):
        (tmp_path / "ticks.csv").write_text("".join(part))
        code, out, err = jaxvol("watch", fit, "ticks.csv", "--no-follow", "--state", "state")
        printed += out
    assert code == 0 and "resuming" in err and "4,000 used, 1 late, 2 bad" in err
    assert printed.count("\n") == len(expected) + 2
    check(pd.read_csv(io.StringIO(printed)), expected)

    code, _, err = jaxvol("watch", fit, "ticks.csv", "--state", "state", "--level", "0.5")
    assert code == 1 and "is not the state of" in err
    (tmp_path / "other.csv").write_text("a,b,c,d\n1,2,3,4\n")
    code, _, err = jaxvol("watch", fit, "other.csv", "--state", "new")
    assert code == 1 and "columns named time and price" in err


def test_the_clock_closes_minutes_and_a_feed_behind_it_is_warned_of(jaxvol, case, monkeypatch):
    fit, rows, expected = case
    now, text = expected.index[5] + pd.Timedelta("3s"), rows.to_csv(index=False).encode()
    pieces = [b"", b"".join(text.splitlines(keepends=True)[: (rows["time"] < now).sum() // 2])]

    class Feed:
        def read(self, patience):
            self.has_ended = len(pieces) == 1
            return b"time,price,size", pieces.pop(0)

    monkeypatch.setattr(follow, "StandardInput", Feed)
    monkeypatch.setattr(follow, "_now", lambda: now)
    code, out, err = jaxvol("watch", fit, "--clock", "--state", "state")
    assert code == 0 and "leave out --clock" in err
    assert list(pd.read_csv(io.StringIO(out), parse_dates=[0])["time"]) == list(expected.index[:5])


def test_a_kill_loses_no_minute_and_signals_and_closed_pipes_end_cleanly(case, tmp_path):
    fit, rows, expected = case
    lines = rows.to_json(orient="records", lines=True, date_format="iso", date_unit="us")
    lines, ticks, printed = lines.encode(), tmp_path / "ticks.jsonl", []
    command = [sys.executable, "-m", "jaxvol", "watch", fit, "--json", "--state", tmp_path / "s"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}

    ticks.write_bytes(lines[:50_003])
    with subprocess.Popen([*command, ticks], **pipes) as process, ticks.open("ab", 0) as file:
        printed.append(process.stdout.readline())
        for at in range(50_003, 100_003, 5000):
            file.write(lines[at : at + 5000])
            time.sleep(0.03)
        process.kill()
        printed += process.stdout.readlines()

    with subprocess.Popen(command, stdin=subprocess.PIPE, **pipes) as process:
        process.stdout.close()
        errors = process.communicate(lines)[1]
        assert process.returncode == 0 and b"Traceback" not in errors

    ticks.write_bytes(lines)
    with subprocess.Popen([*command, ticks], **pipes) as process:
        while expected.index[-1].isoformat().encode() not in printed[-1]:
            printed.append(process.stdout.readline())
            assert printed[-1]
        process.send_signal(signal.SIGINT)
        assert b"stopped" in process.communicate()[1] and process.returncode == 0
    check(pd.DataFrame(map(json.loads, printed)), expected)


def test_a_replaced_file_is_read_from_its_start(tmp_path):
    (path := tmp_path / "ticks.csv").write_bytes(b"time;price\n1;2\n3;")
    file = GrowingFile(path, {})
    assert table_of(*file.read(to_the_end=False)).to_numpy().tolist() == [["1", "2"]]
    path.write_bytes(b"5,6,7\n8,9,10\n11,12,13\n")
    table = table_of(*GrowingFile(path, file.bookmark).read(to_the_end=False))
    assert list(table.columns) == ["time", "price", "size"] and len(table) == 3
