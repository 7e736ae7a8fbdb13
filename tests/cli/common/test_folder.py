import json

import pytest

from jaxvol.cli.common.folder import RECORD, Job, OutFolder, folder_name


@pytest.fixture
def run(tmp_path, capsys):
    """Have a job write some files, each holding its label. Return what it said."""

    def write(label, names, command="fit", files=("a.csv",), picks=(), optional=(), **options):
        folder = OutFolder(tmp_path, Job.of(command, files, dict(picks)), **options)
        folder.write(dict.fromkeys(names, label.encode()), optional, sign=names[0])
        return capsys.readouterr().out

    return write


def held(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != RECORD)
    own = (path for path in files if "earlier" not in path.relative_to(folder).parts)
    return {path.relative_to(folder).as_posix(): path.read_text() for path in own}


def kept(folder):
    return sorted(map(held, folder.glob("earlier/*")), key=str)


@pytest.mark.parametrize(
    "other", [{"command": "realized"}, {"files": ["b.csv"]}, {"picks": {"symbol": "B"}}]
)
def test_another_job_s_results_are_kept_whole(run, tmp_path, other):
    assert not run("first", ["report", "A/spot"])
    said = run("second", ["report"], **other)
    assert kept(tmp_path) == [{"report": "first", "A/spot": "first"}]
    assert held(tmp_path) == {"report": "second", "A/spot": "first"}
    assert "`jaxvol fit` on a.csv" in said and str(next(tmp_path.glob("earlier/*"))) in said


def test_a_job_runs_again_in_place_even_with_more_files(run, tmp_path):
    run("first", ["report", "jumps"])
    said = run("second", ["report"], files=["b.csv", "a.csv"], optional=["jumps"])
    assert held(tmp_path) == {"report": "second"} and not kept(tmp_path) and "replaces" in said
    run("third", ["report"])
    assert kept(tmp_path) == [{"report": "second"}]


def test_two_jobs_in_turn_do_not_fill_the_disk(run, tmp_path):
    for night in "123":
        run(f"fit {night}", ["report"], files=[f"{night}.csv"], extend=True)
        run(f"realized {night}", ["report"], "realized")
    assert kept(tmp_path) == [{"report": "fit 3"}, {"report": "realized 2"}]


def test_a_refit_keeps_the_days_that_were_added(run, tmp_path):
    for label in ("first", "second"):
        run("history", ["fit"])
        assert not run(f"{label} nights", ["fit"], files=["today.csv"], extend=True)
    run("history", ["fit"])
    assert kept(tmp_path) == [{"fit": "first nights"}, {"fit": "second nights"}]


def test_an_optional_file_of_another_command_or_the_user_stays(run, tmp_path):
    run("forecast", ["forecast"], "forecast")
    (tmp_path / "portfolio").write_text("mine")
    for _ in range(2):
        run("covariance", ["covariance"], "covariance", optional=["forecast", "portfolio"])
    assert held(tmp_path) == {
        "forecast": "forecast",
        "portfolio": "mine",
        "covariance": "covariance",
    }


@pytest.mark.parametrize(
    "record", [None, "[[", "7", json.dumps([[["fit", [], "", ""], ["report"]]])]
)
def test_a_file_that_no_record_vouches_for_is_kept(run, tmp_path, record):
    (tmp_path / "report").write_text("mine")
    if record is not None:
        (tmp_path / RECORD).write_text(record)
    assert "are kept in" in run("new", ["report"])
    assert kept(tmp_path) == [{"report": "mine"}] and held(tmp_path) == {"report": "new"}


def test_nothing_is_replaced_if_it_cannot_be_kept(run, tmp_path):
    run("first", ["report"])
    (tmp_path / "earlier").write_text("not a folder")
    with pytest.raises(OSError):
        run("second", ["report"], "realized")
    assert (tmp_path / "report").read_text() == "first" and folder_name("Earlier") != "Earlier"
