import io
import threading
import time

import jax
import pytest

import jaxvol as jv
from jaxvol._util import progress, threads
from jaxvol.errors import warn

# Long enough for the line to be drawn several times, at the pace that `screen` sets.
A_WHILE = 0.05


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, text):
        deadline = time.monotonic() + 10
        while text not in self.getvalue():
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.002)

    def last_drawn(self):
        return self.getvalue().split("\r")[-2].strip()


class Notebook(Terminal):
    __module__ = "ipykernel.iostream"

    def isatty(self):
        return False


@pytest.fixture
def screen(monkeypatch):
    """Return a function that makes a stream standard error. pytest resets that after set-up."""
    monkeypatch.delenv("JAXVOL_PROGRESS", raising=False)

    def use(stream, delay=0.0):
        monkeypatch.setattr(progress, "_DELAY", delay)
        monkeypatch.setattr(progress, "_INTERVAL", 0.005)
        monkeypatch.setattr("sys.stderr", stream)
        return stream

    return use


def test_threads_share_one_line_which_is_erased_at_the_end(screen):
    terminal = screen(Terminal())
    with progress.progress_bar(None, "fitting"), progress.progress_bar(80, "assets") as bar:
        threads.each(progress.shown("inner")(lambda _: bar.update()), range(40), 4)
        terminal.wait_for("assets 40/80 |########........|")
        assert sum(thread.name == progress.__name__ for thread in threading.enumerate()) == 1
        with progress.paused():
            time.sleep(A_WHILE)
            assert terminal.last_drawn() == ""
    assert "jaxvol: fitting, " in terminal.getvalue() and "inner" not in terminal.getvalue()
    assert terminal.last_drawn() == "" and "\n" not in terminal.getvalue()


def test_compiling_is_named_while_it_lasts(screen):
    terminal = screen(Terminal())
    with progress.progress_bar(1, "steps") as bar:
        jax.jit(lambda x: terminal.wait_for("compiling") or x).trace(1.0)
        bar.update()
        terminal.wait_for("s, steps 1/1")


def test_a_notebook_keeps_how_the_work_ended(screen):
    notebook = screen(Notebook())
    with pytest.raises(KeyboardInterrupt), progress.progress_bar(None, "sampling"):
        notebook.wait_for("sampling")
        raise KeyboardInterrupt
    assert notebook.last_drawn().startswith("jaxvol: sampling stopped after")


@pytest.mark.parametrize("case", ["pipe", "quick", "disabled", "environment"])
def test_silence(screen, monkeypatch, case):
    stream = screen(io.StringIO() if case == "pipe" else Notebook(), 60 * (case == "quick"))
    if case == "environment":
        monkeypatch.setenv("JAXVOL_PROGRESS", "0")
    with progress.progress_bar(None, "fitting", enabled=case != "disabled"):
        threads.each(progress.shown("inner")(time.sleep), [A_WHILE] * 2, 2)
    assert stream.getvalue() == ""


def test_a_verb_shows_itself_and_its_warnings_point_at_the_caller(screen):
    terminal = screen(Terminal())
    with pytest.raises(jv.DataError, match="takes Ticks"):
        jv.estimate(lambda: terminal.wait_for("jaxvol: fitting"))
    with pytest.warns(jv.DataWarning) as caught:
        progress.shown("inner")(warn)("It is odd.", jv.DataWarning)
    assert caught[0].filename == __file__
