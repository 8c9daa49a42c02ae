"""The command line. Nothing heavy is imported until the arguments are read."""

import atexit
import errno
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from inla_me.cli.arguments import make_parser
from inla_me.errors import FitError, InlaMeWarning, InputError

DONE, FIT_FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130

# Each command is a function of that name, which returns the exit status.
_HOMES = {
    "init": "init",
    **dict.fromkeys(("fit", "compare", "sensitivity", "export"), "on_models"),
    **dict.fromkeys(("report", "table", "contrast", "curve", "impute", "predict"), "on_fits"),
    **dict.fromkeys(("describe", "standardise", "test", "distribution", "forecast"), "on_fits"),
    **dict.fromkeys(("batch", "simulate"), "batches"),
    **dict.fromkeys(("example", "schema", "doctor", "install"), "housekeeping"),
}


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {' '.join(str(message).split())}", file=sys.stderr)


def _fail(message: object, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status


def _discard_unwritten() -> None:
    """Python would otherwise try standard output again at exit, and print a traceback."""
    try:
        print(end="", flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    arguments = make_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # Windows would write redirected output in its code page, which lacks a table's signs and many names.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    if argv is None and threading.current_thread() is threading.main_thread():
        # A container is stopped with SIGTERM. Treating it as Ctrl-C lets workers be cleaned up.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        os.environ.setdefault("MPLBACKEND", "Agg")
        # Imports make a great many objects and no garbage. Searching them, then and at exit, is a tenth of a command.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    try:
        run = getattr(import_module(f"inla_me.cli.{_HOMES[arguments.command]}"), arguments.command)
        with warnings.catch_warnings():
            warnings.simplefilter("always", InlaMeWarning)
            warnings.showwarning = _show_warning
            status = int(run(arguments))
        print(end="", flush=True)  # at exit, a failure to write would be past reporting
        return status
    except InputError as error:
        return _fail(error, BAD_INPUT)
    except FitError as error:
        return _fail(error, FIT_FAILED)
    except MemoryError:
        return _fail("Out of memory. Use fewer rows or terms.", FIT_FAILED)
    except KeyboardInterrupt:
        return _fail("Interrupted. Results that were already written are whole.", INTERRUPTED)
    except BrokenPipeError:
        _discard_unwritten()
        return DONE
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        _discard_unwritten()
        place = error.filename or "the output"
        return _fail(f"Could not write {place}: {error.strerror}. Make room, or send it elsewhere.", FIT_FAILED)
