"""The program that hosts R. It is the only module that imports rpy2, and it imports nothing of ours.

It answers each request (R code that gives a function, and that function's arguments) with a dictionary.
"""

import contextlib
import os
import pickle
import sys
from importlib import metadata
from typing import Any

import numpy as np


def _call(r: Any, code: str, arguments: list[dict[str, Any]]) -> dict[str, Any]:
    def as_list(columns: dict[str, Any]) -> Any:
        doubles = {name: np.ascontiguousarray(values, dtype=float).ravel() for name, values in columns.items()}
        return r.baseenv["list"](**{name: r.FloatSexpVector.from_memoryview(v.data) for name, v in doubles.items()})

    def from_r(part: Any) -> Any:
        if isinstance(part, r.StrSexpVector):
            return [str(text) for text in part]
        return np.array(part.memoryview() if len(part) else [])

    result = r.baseenv["local"](r.parse(code))(*map(as_list, arguments))
    return {str(name): from_r(part) for name, part in zip(result.do_slot("names"), result, strict=True)}


def _print(text: str) -> None:
    with contextlib.suppress(OSError):  # the log's disk may be full
        os.write(sys.stdout.fileno(), text.encode(errors="replace"))


def main(requests_fd: int, replies_fd: int) -> None:
    # R's children must not hold these open, or the parent could not see that R has died.
    os.set_inheritable(requests_fd, False)
    os.set_inheritable(replies_fd, False)
    import rpy2.rinterface as r
    from rpy2.rinterface_lib import callbacks, embedded

    callbacks.consolewrite_print = callbacks.consolewrite_warnerror = _print
    embedded.set_initoptions(("inla-me", "--quiet", "--no-save", "--no-restore", "--no-init-file"))
    r.initr()
    r.baseenv[".libPaths"](r.StrSexpVector(os.environ["INLA_ME_LIBRARIES"].split(os.pathsep)))
    # rpy2 reports errors that it then works around. Left in the log, they would be blamed for a later failure.
    os.ftruncate(sys.stdout.fileno(), 0)
    with os.fdopen(requests_fd, "rb") as requests, os.fdopen(replies_fd, "wb") as replies:
        while requests.peek(1):
            try:
                reply = {**_call(r, *pickle.load(requests)), "rpy2_version": [metadata.version("rpy2")]}
            except embedded.RRuntimeError as error:
                reply = {"error": [str(error)]}
            pickle.dump(reply, replies)
            replies.flush()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
