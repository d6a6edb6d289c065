"""A study's folder: its settings, the rows saved so far, and the lock that keeps a second writer out."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from jaxcg.bench._study import _results
from jaxcg.bench._study._results import Row, Run

SETTINGS, RESULTS, REPORT, TRACES = "settings.json", "results.csv", "report.html", "convergence.json"
_FIGURES = ("profile-*", "convergence.*", "restoration-[0-9]*.png", "restoration-[0-9]*.pdf")
_OUTPUTS = (SETTINGS, RESULTS, REPORT, "tables.txt", "tables.md", "tables.tex", *_FIGURES)


def write(path: Path, data: bytes) -> None:
    """Replace a file so that an interruption leaves the old one or the new one."""
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def settings_of(folder: Path) -> dict[str, Any] | None:
    """What settings.json holds, or None if the folder is no study. One in a later format is an error."""
    try:
        stored = json.loads((folder / SETTINGS).read_bytes())
        version, settings, _ = int(stored["format"]), dict(stored["settings"]), dict(stored["environment"])
        if version <= _results.FORMAT:
            _ = dict(settings["methods"]), dict(settings["problems"]), range(settings["repeats"])
    except (FileNotFoundError, ValueError, TypeError, KeyError):
        return None
    if version > _results.FORMAT:
        raise ValueError(f"{folder} is in format {version}, and this jaxcg reads up to {_results.FORMAT}; upgrade it")
    return stored


def in_order(rows: list[Row], stored: dict[str, Any]) -> list[Row]:
    """The rows as a fresh run would list them, however the study grew."""
    problems, methods = ({label: i for i, label in enumerate(stored["settings"][k])} for k in ("problems", "methods"))
    return sorted(rows, key=lambda r: (problems.get(r.problem, len(problems)), r.n, r.start, methods.get(r.method, 0)))


def _lock(file: IO[bytes], folder: Path) -> None:
    # The system drops these locks when the process dies, so a crash never leaves a stale one.
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise ValueError(f"another process is running the study in {folder}; wait, or choose another folder") from None


class Study:
    """A folder as it was found, which nothing touches until it is `locked`. `stored` is empty if it is free."""

    def __init__(self, folder: Path) -> None:
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file; a study needs a folder")
        self.folder, self._path = folder, folder / RESULTS
        self.stored, self._data = self._contents()
        if not self.stored:
            for path in (path for pattern in _OUTPUTS for path in folder.glob(pattern)):
                raise ValueError(f"{path} is not part of a jaxcg study and would be lost; choose another folder")
        data = self._data
        self._kept = b"" if _results.HEADER.encode().startswith(data) else _results.whole_lines(data) or data
        self.rows: dict[Run, Row] = {}

    def _contents(self) -> tuple[dict[str, Any], bytes]:
        return settings_of(self.folder) or {}, self._path.read_bytes() if self._path.exists() else b""

    def load(self, runs: list[Run]) -> None:
        """Read the rows, which must be among `runs`."""
        try:
            rows = _results.parse(self._kept) if self._kept else []
            self.rows = {row.run: row for row in rows}
            if len(self.rows) < len(rows) or not self.rows.keys() <= set(runs):
                raise ValueError("it has repeated runs, or runs of another study")
        except ValueError as error:
            raise ValueError(f"{self._path} was edited ({error}); restore it, or choose another folder") from None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / ".lock").open("ab") as lock:
            _lock(lock, self.folder)
            if self._contents() != (self.stored, self._data):
                raise ValueError(f"another process has just changed the study in {self.folder}; try again")
            yield

    def save(self, stored: dict[str, Any]) -> None:
        if json.dumps(stored) != json.dumps(self.stored):
            write(self.folder / SETTINGS, (json.dumps(stored, indent=2, ensure_ascii=False) + "\n").encode())
            self.stored = stored

    def resume(self) -> None:
        """Get ready to append."""
        data = _results.widened(self._kept or _results.HEADER.encode())
        if data != self._data:
            write(self._path, data)

    def append(self, row: Row) -> None:
        with self._path.open("ab") as file:
            file.write(_results.line(row).encode())
