"""From a file to text, whatever its compression and encoding."""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path

from inla_me.errors import InputError, suggest

# UTF-32's mark begins like UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_GZIP_MARK = b"\x1f\x8b"


def user_path(given: str | os.PathLike[str]) -> Path:
    try:
        return Path(given).expanduser()
    except (RuntimeError, ValueError):  # a name that merely starts with a tilde
        return Path(given)


def require_file(path: Path, most_bytes: int, what: str) -> None:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the path of a {what}.")
        if not path.exists():
            beside = [other.name for other in path.parent.glob("*")] if path.parent.is_dir() else []
            hint = suggest(path.name, beside) if beside else ""
            hint = hint if hint.startswith("Did") else "Check the path."
            raise InputError(f"The {what} {path} does not exist. {hint}")
        _check_size(path.stat().st_size, path, most_bytes, what)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot open the {what} {str(path)!r:.200}: {error!s:.200}") from None


def _check_size(size: int, path: Path, most_bytes: int, what: str) -> None:
    if size > most_bytes:
        raise InputError(f"{path} is over the limit of {most_bytes >> 20} MiB for a {what}. Make it smaller.")


def read_bytes(path: Path, most_bytes: int, what: str) -> bytes:
    require_file(path, most_bytes, what)
    try:
        with path.open("rb") as file:
            is_packed = file.peek(2)[:2] == _GZIP_MARK
            content = (gzip.GzipFile(fileobj=file) if is_packed else file).read(most_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {error}. Check that it is whole and readable.") from None
    _check_size(len(content), path, most_bytes, what)
    return content


def _encodings(content: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return (encoding,)
    start = content[:4096]
    if start.count(0) > len(start) / 4:
        return ("utf-16-be",) if start[::2].count(0) > start[1::2].count(0) else ("utf-16-le",)
    return ("utf-8", "cp1252")


def _is_garbled(content: bytes, text: str) -> bool:
    """Nearly any bytes decode as Windows-1252. But Western words have no long runs of accented letters."""
    if any(len(set(run)) > 2 and any(map(str.isalpha, run)) for run in re.findall(r"[^\0-\x7f\xa0]{4,}", text)):
        return True
    as_utf8 = content.decode(errors="replace")
    return len(re.findall("[^\0-\x7f\ufffd]", as_utf8)) > as_utf8.count("\ufffd")


def decode(content: bytes, path: Path) -> str:
    for encoding in _encodings(content):
        try:
            # DOS programs end a file with Ctrl-Z, and some tools write the byte-order mark twice.
            text = content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
        except UnicodeDecodeError:
            continue
        if "\0" not in text and not (encoding == "cp1252" and _is_garbled(content, text)):
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
