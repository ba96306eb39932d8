"""The folder that a study writes to. It keeps a list of its own files, and touches no others."""

import errno
import hashlib
import json
import os
import shutil
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from qenvs.atomic import atomic_file
from qenvs.errors import InputError

RUNS = "runs"
_MANIFEST = ".qenvs-files.json"
_LOCK = ".qenvs-lock"
_VERSION = 1
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PLACES = ("report.html", "results.json", "results.csv", "tables", "figures", RUNS)


class DiskError(InputError, OSError):
    """A file could not be written."""


class Folder:
    """An output folder. A `with` block checks it, creates it and holds it against other runs."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._owned: set[str] = set()
        # The system ends the lock with the process, so a crash leaves none behind.
        self._lock = FileLock(path / _LOCK, timeout=0)

    def __enter__(self) -> Self:
        owned = self._read_manifest()
        for place in _PLACES:
            if (self.path / place).exists() and place not in owned:
                raise self._foreign(place)
        self._acquire()
        with ExitStack() as undo:
            undo.callback(self._lock.release)
            self._record(self._read_manifest() | set(_PLACES))
            self._take_back_rescued()
            undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def refuse_if_in_use(self) -> None:
        """Raise if another run holds the folder, and create nothing."""
        if (self.path / _LOCK).exists():
            self._acquire()
            self._lock.release()

    def _acquire(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            raise InputError(
                f"The folder {self.path} is in use by another qenvs compare or report. Wait for "
                "that to finish, or choose another folder with --out."
            ) from None
        except OSError as error:
            raise self._unwritable(error) from None

    def _read_manifest(self) -> set[str]:
        try:
            return set(map(str, json.loads((self.path / _MANIFEST).read_bytes())["files"]))
        except (OSError, ValueError, KeyError, TypeError):
            return set()

    def _record(self, names: set[str]) -> None:
        self._owned = names
        self.write(_MANIFEST, json.dumps({"version": _VERSION, "files": sorted(names)}).encode())

    def _foreign(self, name: str) -> InputError:
        return InputError(
            f"{self.path / name} exists and was not written by qenvs. Move it, or choose another "
            "folder with --out."
        )

    def _unwritable(self, error: OSError) -> DiskError:
        cure = "Choose another with --out."
        if error.errno in _NO_ROOM:
            cure = "Free some space, and the same command resumes. The finished runs are kept."
        return DiskError(f"Cannot write to the folder {self.path}: {error.strerror}. {cure}")

    def write(self, name: str, content: bytes) -> None:
        """Write one file, so that a crash or a full disk leaves it whole or as it was."""
        try:
            _write(self.path / name, content)
        except OSError as error:
            raise self._unwritable(error) from None

    def keep(self, files: Mapping[str, bytes]) -> None:
        """Write a finished run. If that fails, put it by for the next time, and raise."""
        try:
            for name, content in files.items():
                self.write(name, content)
        except DiskError as error:
            try:
                for name, content in files.items():
                    _write(self._refuge / name, content)
            except OSError:
                fate = "Only the last one found no room anywhere, and will be run again."
            else:
                fate = f"The last one waits in {self._refuge} until then."
            raise DiskError(f"{error} {fate}") from None

    @property
    def _refuge(self) -> Path:
        """A place in the user's cache folder, which may be on another disk."""
        cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
        name = hashlib.sha256(bytes(self.path.resolve())).hexdigest()[:16]
        return cache / "queueing-envs" / name

    def _take_back_rescued(self) -> None:
        with suppress(PermissionError):  # a cache that cannot be read holds nothing of ours
            for file in sorted(self._refuge.glob(f"{RUNS}/[!.]*"), reverse=True):  # agents first
                self.write(f"{RUNS}/{file.name}", file.read_bytes())
            shutil.rmtree(self._refuge, ignore_errors=True)

    def replace(self, subfolder: str, files: Mapping[str, bytes]) -> None:
        """Write a subfolder's files, and remove those of ours that no longer belong there."""
        wanted = {f"{subfolder}/{name}": content for name, content in files.items()}
        for name in wanted.keys() - self._owned:
            if (self.path / name).exists():
                raise self._foreign(name)
        self._record(self._owned | wanted.keys())
        for name, content in wanted.items():
            self.write(name, content)
        present = {f"{subfolder}/{path.name}" for path in (self.path / subfolder).glob("*")}
        stale = {name for name in self._owned if name.startswith(f"{subfolder}/")} - wanted.keys()
        for name in stale & present:
            (self.path / name).unlink()
        self._record(self._owned - stale)


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_file(path) as file:
        file.write(content)
