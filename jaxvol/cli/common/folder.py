"""The folder that a command writes to. It loses no result of another job.

A job is a command and the data that it was given. The folder records which job wrote each file.
Before a job replaces or removes a file of another, all that job's files are copied to a folder of
their own. A job that runs again replaces its own files.
"""

import hashlib
import json
import os
import re
import shutil
import threading
import uuid
from collections.abc import Collection, Iterable, Mapping
from contextlib import ExitStack
from datetime import date
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from jaxvol._util.files import atomic_path
from jaxvol.cli.common.terminal import say
from jaxvol.errors import DataError

REPORT, SAVED_FIT = "report.html", "fit.jaxvol"
RECORD, EARLIER = ".jobs.json", "earlier"

# Names that Windows keeps for itself, and those of what lies beside the assets' folders.
_RESERVED = re.compile(
    rf"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*\.(csv|parquet|html|js|jaxvol)|{EARLIER}",
    re.IGNORECASE,
)
# Short enough for any file system, and long enough that no two names clash.
_LONGEST_NAME, _DIGEST_LENGTH = 60, 8


class Job(NamedTuple):
    """A command and its data.

    Attributes:
        sources: The files, folders or globs.
        picks: The options that choose data from them, as text.
        extension: A unique mark once --extend has added days, which the sources no longer give.
    """

    command: str
    sources: tuple[str, ...]
    picks: str
    extension: str = ""

    @classmethod
    def of(cls, command: str, files: Iterable[str], picks: Mapping[str, object]) -> "Job":
        given = sorted((name, repr(value)) for name, value in picks.items() if value is not None)
        return cls(command, tuple(sorted(map(os.path.abspath, files))), repr(given))

    @property
    def folder(self) -> str:
        """Where its files are kept, within the output folder."""
        stem = re.sub(r"\W+", "_", Path(self.sources[0]).stem)[:_LONGEST_NAME]
        return f"{EARLIER}/{self.command}-{stem}-{_digest(json.dumps(self))}"

    def repeats(self, earlier: "Job") -> bool:
        """Whether this is the same job, with any files that a shell's glob has gained since."""
        is_alike = self._replace(sources=earlier.sources) == earlier
        return is_alike and set(earlier.sources) <= set(self.sources)


class OutFolder:
    """The output folder of one run. Names are relative to it, and any thread may write."""

    def __init__(self, path: Path, job: Job, *, extend: bool = False) -> None:
        """Refuse a folder that cannot be made, before any work is done.

        Args:
            extend: Go on with the command's latest job here, whatever its data were.
        """
        existing = next(each for each in (path, *path.absolute().parents) if each.exists())
        if not existing.is_dir():
            raise DataError(f"--out must name a folder, but {existing} is a file.")
        self.path, self._job, self._extend = path, job, extend
        self._lock, self._told = threading.RLock(), set[str]()
        self._unknown = f"{EARLIER}/unknown-{date.today()}-{_unique()}"
        self._written: set[str] = set()
        jobs = [each for each in self._record() if extend and each.command == job.command]
        self._extended = jobs[-1] if jobs else None
        if extend:
            latest = self._extended or job
            self._job = latest._replace(extension=latest.extension or _unique())

    def holding(self, name: str) -> Path:
        """Return the folder that has a file of the extended job: this, or where it was kept."""
        if self._extended is None:
            return self.path
        owner = _owners(self._record()).get(name)
        is_here = (self.path / name).exists() if owner is None else self._is_kin(owner)
        return self.path if is_here else self.path / self._extended.folder

    def write(
        self, files: Mapping[str, bytes], optional: Iterable[str] = (), sign: str = ""
    ) -> None:
        """Write a run's files, and drop those of an earlier run that would pass for this one's.

        Args:
            optional: The files that only some runs of the command write.
            sign: One that every run writes. If the record lacks it, a run left no record, and the
                optional files that it lacks too are taken for that run's.
        """
        with self._lock:
            owners = _owners(self._record())
            is_unrecorded = bool(sign) and sign not in owners and (self.path / sign).exists()
            stale = [
                name
                for name in optional
                if name not in files
                and (self.path / name).exists()
                and (self._is_kin(owners[name]) if name in owners else is_unrecorded)
            ]
            self.claim([*files, *stale])
            write_files(self.path, files)
            self.remove(stale)

    def remove(self, names: Iterable[str]) -> None:
        """Remove some files, which are kept first if they are another job's."""
        with self._lock:
            if not (found := {name for name in names if (self.path / name).exists()}):
                return
            self.claim(found)
            for name in found:
                (self.path / name).unlink()
            self._save({job: own - found for job, own in self._record().items()})
            self._written -= found

    def claim(self, names: Collection[str]) -> None:
        """Make some files this job's, before they are written."""
        with self._lock:
            if not (wanted := set(names) - self._written):
                return
            record, own = self._record(), set(wanted)
            taken = {name for name in wanted if (self.path / name).is_file()}
            unknown = taken - _owners(record).keys()
            if unknown and not self._extend:
                self._keep(unknown, self._unknown, "files that no job is known to have written")
            for job, files in list(record.items()):
                if self._job.repeats(job) or job == self._extended:
                    own |= record.pop(job)
                    if files & taken and not self._extend:
                        self._tell(f"This job ran before, and replaces its results in {self.path}.")
                elif files & taken:
                    whose = f"`jaxvol {job.command}` on {Path(job.sources[0]).name}"
                    self._keep(files, job.folder, f"the results of {whose}")
            self._save({job: files - wanted for job, files in record.items()} | {self._job: own})
            self._written |= wanted

    def _is_kin(self, job: Job) -> bool:
        return job.command == self._job.command

    def _keep(self, names: Iterable[str], folder: str, what: str) -> None:
        is_first = folder not in self._told
        for name in names if is_first or folder == self._unknown else ():
            if (self.path / name).is_file():
                with atomic_path(self.path / folder / name) as copy:
                    shutil.copyfile(self.path / name, copy)
        self._told.add(folder)
        self._tell(f"{self.path} held {what}. They are kept in {self.path / folder}.")

    def _tell(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            say(text)

    def _record(self) -> dict[Job, set[str]]:
        """Return each job's files, with the latest job last. A damaged record vouches for none."""
        try:
            return {
                Job(command, (first, *others), picks, extension): set(filter(_is_inside, files))
                for (command, (first, *others), picks, extension), files in json.loads(
                    (self.path / RECORD).read_bytes()
                )
            }
        except (OSError, ValueError, TypeError):
            return {}

    def _save(self, record: Mapping[Job, set[str]]) -> None:
        rows = [(job, sorted(files)) for job, files in record.items()]
        write_files(self.path, {RECORD: json.dumps(rows).encode()})


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write all the files under temporary names, and only then put them in place."""
    with ExitStack() as stack:
        for name, content in files.items():
            stack.enter_context(atomic_path(folder / name)).write_bytes(content)


def folder_name(name: str) -> str:
    """Return an asset's name if any system takes it as a folder's, or else a unique stand-in."""
    safe = re.sub(r"[^\w.=^+-]", "_", name).strip(".-")[:_LONGEST_NAME]
    if safe == name and name and not _RESERVED.fullmatch(name):
        return name
    return f"{safe.replace('.', '_')}-{_digest(name)}".lstrip("-")


def inside(folder: str, name: str) -> str:
    """Return the name of a file in an asset's folder, which is "" for a run's only asset."""
    return str(PurePosixPath(folder, name))


def _owners(record: Mapping[Job, set[str]]) -> dict[str, Job]:
    return {name: job for job, files in record.items() for name in files}


def _is_inside(name: str) -> bool:
    return not (path := PurePosixPath(name)).is_absolute() and ".." not in path.parts


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:_DIGEST_LENGTH]


def _unique() -> str:
    return uuid.uuid4().hex[:_DIGEST_LENGTH]
