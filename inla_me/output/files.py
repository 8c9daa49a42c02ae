"""Writing files so that a failure loses nothing."""

import os
import re
import shutil
import signal
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from inla_me.errors import InputError, listing

if TYPE_CHECKING:
    import pandas as pd

_STARTS_A_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
# A number, or a test's result such as -, ++ or +ve, gives a spreadsheet nothing to run.
_HARMLESS = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[+-][+/-]*|[+-]ve")
_PARTIAL, _EARLIER = ".inla-me-partial", ".inla-me-earlier"


def _defused(cell: object) -> object:
    is_risky = isinstance(cell, str) and _STARTS_A_FORMULA.match(cell) and not _HARMLESS.fullmatch(cell)
    return f"'{cell}" if is_risky else cell


def csv_bytes(table: "pd.DataFrame", missing: str = "") -> bytes:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    safe = table.rename(columns=_defused)
    for at, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufc":
            cells = safe.iloc[:, at].astype(object)
            if any(_defused(cell) is not cell for cell in set(cells)):
                safe.isetitem(at, cells.map(_defused))
    return str(safe.to_csv(index=False, na_rep=missing, lineterminator="\n")).encode(errors="replace")


def _identity(path: Path) -> tuple[int, int] | str | None:
    try:
        status = path.stat()
    except OSError:
        return None
    # Some network drives give every file the inode number 0. They seldom tell capitals from small letters.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path).casefold()


class Inputs:
    """The files that must never be overwritten, under whatever name or link."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._identities = set(map(_identity, paths)) - {None}

    def __contains__(self, path: Path) -> bool:
        return _identity(path) in self._identities


def check_destination(folder: Path, names: Iterable[str], inputs: Inputs) -> None:
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {folder}: {existing} is not a writable folder. Choose another place.")
    for path in (folder / name for name in names):
        if path in inputs:
            raise InputError(f"Writing {path} would overwrite an input. Choose another folder for the results.")
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Move it, or choose another place.")


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C and a polite kill wait until the block is done."""
    arrived: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {
        n: signal.signal(n, lambda number, _: arrived.append(number))
        for n in numbers
        if signal.getsignal(n) is not None
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for late in arrived[:1]:
            signal.raise_signal(late)


def write_files(folder: Path, files: Mapping[str, bytes], inputs: Inputs, outdated: Collection[str] = ()) -> None:
    """Every file is complete on disk before the first takes its name, and `outdated` ones go. All happens, or none."""
    check_destination(folder, files, inputs)
    staged = {name: folder / f".{name}{_PARTIAL}" for name in files}
    removed = dict.fromkeys(name for name in outdated if name not in files and folder / name not in inputs)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            staged[name].unlink(missing_ok=True)
            with staged[name].open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        with _uninterrupted():
            _exchange(folder, {**removed, **staged})
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Earlier results there are unchanged.") from None
    finally:
        _discard(staged.values())


def _exchange(folder: Path, changes: Mapping[str, Path | None]) -> None:
    """Gives each name its new file, or none. Windows refuses that for a file that a program has open."""
    # Copies, since a second link to an open file could not be removed. The last change is never undone.
    earlier = {name: folder / f".{name}{_EARLIER}" for name in list(changes)[:-1] if os.path.lexists(folder / name)}
    done: list[str] = []
    try:
        for name, copy in earlier.items():
            copy.unlink(missing_ok=True)
            shutil.copy2(folder / name, copy, follow_symlinks=False)
        for name, new in changes.items():
            _put(new, folder / name)
            done.append(name)
    except OSError as error:
        stuck = [each for each in done if not _is_put_back(earlier.get(each), folder / each)]
        _discard(copy for each, copy in earlier.items() if each not in stuck)
        state = "Earlier results there are unchanged."
        if stuck:
            state = f"The folder now mixes two runs: {listing(stuck)} changed. Earlier files are kept as .*{_EARLIER}."
        advice = " If a program such as Excel has it open, close it." * isinstance(error, PermissionError)
        raise InputError(f"Cannot write {folder / name}: {error.strerror}.{advice} {state}") from None
    _discard(earlier.values())


def _put(source: Path | None, path: Path) -> None:
    if source:
        source.replace(path)
    else:
        path.unlink(missing_ok=True)


def _is_put_back(earlier: Path | None, path: Path) -> bool:
    try:
        _put(earlier, path)
    except OSError:
        return False
    return True


def _discard(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()


def write_file(path: Path, content: bytes, inputs: Inputs) -> None:
    write_files(path.parent, {path.name: content}, inputs)
