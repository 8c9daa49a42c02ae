"""R in a process of its own, started on first use and kept between fits.

It is started as a program, not by multiprocessing, so the user's script needs no `__main__` guard.
"""

import atexit
import contextlib
import os
import pickle
import selectors
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Reply:
    values: dict[str, Any]
    log: str  # what R and INLA printed during the call


class WorkerError(Exception):
    def __init__(self, reason: str, log: str) -> None:
        super().__init__(reason, log)
        self.reason, self.log = reason, log


class _Worker:
    def __init__(self) -> None:
        folder = tempfile.mkdtemp(prefix="inla-me-")
        self._log = Path(folder, "log.txt")
        requests, self._requests = os.pipe()
        replies, their_replies = os.pipe()
        self._replies = os.fdopen(replies, "rb")
        os.set_blocking(self._requests, False)
        supervisor = str(Path(__file__).with_name("supervisor.py"))
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-P", supervisor, folder, str(requests), str(their_replies)],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                pass_fds=(requests, their_replies),
                env={**os.environ, "TMPDIR": folder, "LANGUAGE": "en", "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,  # Ctrl-C in a terminal then reaches only us, and we decide
            )
        os.close(requests)
        os.close(their_replies)

    def has_died(self) -> bool:
        """An idle worker writes nothing, so anything to read is the end of its pipe."""
        return _is_ready(self._replies.fileno(), selectors.EVENT_READ, time.monotonic())

    def _read_log(self) -> str:
        try:
            text = self._log.read_text(errors="replace")
            os.truncate(self._log, 0)
        except OSError:
            return ""
        return text

    def call(self, code: str, arguments: list[Mapping[str, Any]], timeout: float | None) -> Reply:
        deadline = None if timeout is None else time.monotonic() + timeout
        unsent = memoryview(pickle.dumps((code, [dict(each) for each in arguments])))
        try:
            while unsent and _is_ready(self._requests, selectors.EVENT_WRITE, deadline):
                unsent = unsent[os.write(self._requests, unsent) :]
            if unsent or not _is_ready(self._replies.fileno(), selectors.EVENT_READ, deadline):
                raise WorkerError(f"timed out after {timeout:g} s", self._read_log())
            values = pickle.load(self._replies)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            raise WorkerError("the R process ended unexpectedly", self._read_log()) from None
        return Reply(values, self._read_log())

    def release(self) -> None:
        """Closing the pipes is what tells the supervisor to clean up."""
        os.close(self._requests)
        self._replies.close()
        with contextlib.suppress(OSError):
            assert self.process.stdin is not None
            self.process.stdin.close()


def _is_ready(pipe: int, event: int, deadline: float | None) -> bool:
    with selectors.DefaultSelector() as selector:
        selector.register(pipe, event)
        return bool(selector.select(None if deadline is None else max(0.0, deadline - time.monotonic())))


_lock = threading.Lock()
_worker: _Worker | None = None


def call_r(code: str, *arguments: Mapping[str, Any], timeout: float | None = None) -> Reply:
    """Evaluate `code` to a function, and call it. Each argument becomes a list of double vectors."""
    global _worker
    with _lock:
        if _worker and _worker.has_died():
            stop_worker()
        _worker = _worker or _Worker()
        try:
            reply = _worker.call(code, list(arguments), timeout)
        except BaseException:
            stop_worker()
            raise
    if "error" in reply.values:
        raise WorkerError(reply.values["error"][0].strip(), reply.log)
    return reply


@atexit.register
def stop_worker() -> None:
    global _worker
    worker, _worker = _worker, None
    if worker:
        worker.release()
        worker.process.wait()


def _forget_after_fork() -> None:
    """A forked child must neither talk to its parent's R nor keep it alive."""
    global _lock, _worker
    if _worker:
        _worker.release()
        _worker.process.returncode = 0  # it is not this process's to wait for
    _lock, _worker = threading.Lock(), None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_after_fork)
