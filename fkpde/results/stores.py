"""Where the stored times of a run are kept while it goes on: in memory, or in a folder."""

from __future__ import annotations

import contextlib
import os
import pickle
import time
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

from fkpde.errors import ProblemError

#: Between stored times, progress is saved after this many seconds, or ten times what saving takes.
SAVE_EVERY = 2.0


class MemoryStore:
    def __init__(self) -> None:
        self._passes: dict[int, dict[int, Any]] = {}

    def put(self, number: int, index: int, item: Any) -> None:
        self._passes.setdefault(number, {})[index] = item

    def get(self, number: int, index: int, last_use: bool = False) -> Any:
        return self._passes[number].pop(index) if last_use else self._passes[number][index]

    def discard(self, number: int) -> None:
        self._passes.pop(number, None)

    def checkpoint(self, progress: Any, due: bool) -> None:
        """Memory does not outlive the run, so there is nothing to save."""


class FolderStore:
    """One file per stored time, and one for the progress, each put in place whole.

    The progress names only stored times that were written before it, so the folder is consistent
    at whatever moment the process dies.
    """

    def __init__(self, folder: Path, identity: Mapping[str, Any]) -> None:
        self.folder, self.identity = folder, identity
        self._next_save = time.monotonic() + SAVE_EVERY
        folder.mkdir(exist_ok=True)
        self._lock = _locked(folder / "lock")
        self._serial = _newest(folder)

    def put(self, number: int, index: int, item: Any) -> None:
        self._write(f"pass{number}-{index}", item)

    def get(self, number: int, index: int, last_use: bool = False) -> Any:
        return self._read(f"pass{number}-{index}")

    def discard(self, number: int) -> None:
        self._remove(f"pass{number}-*")

    def checkpoint(self, progress: Any, due: bool) -> None:
        if due or time.monotonic() > self._next_save:
            started = time.monotonic()
            # A new name each time, since renaming over a file makes some disks flush it.
            saved = dict(self.identity), pickle.dumps(progress, protocol=5)
            self._write(f"progress-{self._serial + 1}", saved)
            self._serial += 1
            (self.folder / f"progress-{self._serial - 1}").unlink(missing_ok=True)
            self._next_save = time.monotonic() + max(SAVE_EVERY, 10 * (time.monotonic() - started))

    def saved(self) -> tuple[dict[str, Any], bytes] | None:
        """The identity of the run that was here before, and its progress, still pickled."""
        return self._read(f"progress-{self._serial}") if holds_run(self.folder) else None

    def clear(self) -> None:
        for pattern in ("progress-*", "pass*", "next", ".*.writing*"):
            self._remove(pattern)

    def close(self) -> None:
        """Let go of the folder, and remove it if it holds no run."""
        self._lock.close()
        if not holds_run(self.folder):
            self.clear()
            with contextlib.suppress(OSError):
                (self.folder / "lock").unlink()
                self.folder.rmdir()

    def _remove(self, pattern: str) -> None:
        for path in self.folder.glob(pattern):
            path.unlink()

    def _write(self, name: str, item: Any) -> None:
        draft = self.folder / "next"
        try:
            with draft.open("wb") as file:
                pickle.dump(item, file, protocol=5)
        except OSError as error:
            draft.unlink(missing_ok=True)
            raise OSError(error.errno, error.strerror, str(self.folder)) from None
        os.replace(draft, self.folder / name)

    def _read(self, name: str) -> Any:
        try:
            with (self.folder / name).open("rb") as file:
                return pickle.load(file)
        except (FileNotFoundError, EOFError, pickle.UnpicklingError) as error:
            raise ProblemError(
                f"The unfinished run in {self.folder} is damaged ({error}). Solve without resume."
            ) from None


def holds_run(folder: Path) -> bool:
    """Is there something to resume from?"""
    return _newest(folder) > 0


def _newest(folder: Path) -> int:
    """The serial number of the last progress that was saved, or 0."""
    return max((int(path.name[9:]) for path in folder.glob("progress-*[0-9]")), default=0)


def _locked(path: Path) -> IO[bytes]:
    """Two runs must not share a folder. The system drops the lock when its process dies."""
    file = path.open("wb")
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise ProblemError(
            f"Another run is writing to {path.parent}. Wait for it, or choose another output."
        ) from None
    except (ImportError, OSError):  # this system or disk has no such locks
        pass
    return file
