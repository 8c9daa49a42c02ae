"""From a file to text, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from inla_me import limits
from inla_me.errors import InputError, suggest

# UTF-32's mark begins like UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNPACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_FIRST_BLOCK_BYTES = 2**20
_BLOCK_BYTES = 2**23
# Lines that a file may have beside its rows of data.
_SPARE_LINES = 1000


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
        check_size(path.stat().st_size, path, most_bytes, what)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot open the {what} {str(path)!r:.200}: {error!s:.200}") from None


def check_size(size: int, path: Path, most_bytes: int, what: str) -> None:
    if size > most_bytes:
        raise InputError(f"{path} is over the limit of {most_bytes >> 20} MiB for a {what}. Make it smaller.")


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as file:
            unpack = next((unpack for mark, unpack in _UNPACKERS.items() if re.match(mark, file.peek(10))), None)
            yield unpack(file) if unpack else file
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"Cannot read {path}: {error}. Check that it is whole and readable.") from None


def pieces(path: Path, most_bytes: int, what: str) -> Iterator[bytes]:
    """A file's unpacked content, so that one past the limit is refused without being held."""
    size = 0
    with unpacked(path) as file:
        while piece := file.read(_FIRST_BLOCK_BYTES):
            check_size(size := size + len(piece), path, most_bytes, what)
            yield piece


def encodings_of(content: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return (encoding,)
    start = content[:4096]
    if start.count(0) > len(start) / 4:
        return ("utf-16-be",) if start[::2].count(0) > start[1::2].count(0) else ("utf-16-le",)
    return ("utf-8", "cp1252")


def is_garbled(content: bytes, text: str) -> bool:
    """Nearly any bytes decode as Windows-1252. But Western words have no long runs of accented letters."""
    if any(len(set(run)) > 2 and any(map(str.isalpha, run)) for run in re.findall(r"[^\0-\x7f\xa0]{4,}", text)):
        return True
    as_utf8 = content.decode(errors="replace")
    return len(re.findall("[^\0-\x7f\ufffd]", as_utf8)) > as_utf8.count("\ufffd")


def not_text(path: Path) -> InputError:
    return InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def count_lines(content: bytes) -> int:
    """Numpy counts several times faster than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n" if b"\n" in content else "\r")))


@dataclass(frozen=True)
class TextFile:
    """A table's text, which may be too long to hold."""

    path: Path
    encoding: str
    size: int
    lines: int
    has_line_feeds: bool

    @classmethod
    def scan(cls, path: Path) -> "TextFile":
        """One quick pass, which finds the encoding and refuses a file past the limits."""
        with unpacked(path) as file:
            start = file.read(_FIRST_BLOCK_BYTES)
        for encoding in encodings_of(start):
            try:
                return cls(path, encoding, *_size_and_lines(path, encoding), b"\n" in start)
            except UnicodeError:
                continue
        raise not_text(path)

    def blocks(self, last_lines: int) -> Iterator[bytes]:
        """Whole lines in UTF-8. The first block is short, and the last has `last_lines` lines, or is all there is."""
        blocks = self._blocks()
        held, is_first = next(blocks, b""), True
        while held.startswith(codecs.BOM_UTF8):  # some tools write it twice
            held = held[len(codecs.BOM_UTF8) :]
        for block in blocks:
            if len(block) < _FIRST_BLOCK_BYTES:
                held += block
                continue
            yield held
            held, is_first = block, False
        held = held.rstrip(b"\x1a")  # DOS programs end a file with Ctrl-Z
        cut = len(held.rstrip(b"\r\n,;\t "))
        for _ in range(last_lines):
            cut = held.rfind(b"\n", 0, max(cut, 0))
        yield from (held,) if is_first or cut < 0 else (held[: cut + 1], held[cut + 1 :])

    def _blocks(self) -> Iterator[bytes]:
        with unpacked(self.path) as file:
            is_ready = self.encoding.startswith("utf-8") and self.has_line_feeds
            source: IO[Any] = file if is_ready else io.TextIOWrapper(file, self.encoding)
            size = _FIRST_BLOCK_BYTES
            while block := source.read(size):
                block, size = block + source.readline(), _BLOCK_BYTES
                yield block if is_ready else block.encode()


def _size_and_lines(path: Path, encoding: str) -> tuple[int, int]:
    decoder = codecs.getincrementaldecoder(encoding)()
    size = lines = line_length = 0
    for piece in pieces(path, limits.TEXT_BYTES, "table"):
        size += len(piece)
        if encoding not in ("utf-8", "cp1252") or decoder.getstate()[0] or not piece.isascii():
            text = decoder.decode(piece)
            if encoding == "cp1252" and is_garbled(piece, text):
                raise UnicodeError
            piece = piece if encoding.startswith(("utf-8", "cp")) else text.encode()
        if b"\0" in piece:
            raise UnicodeError
        lines += (count := count_lines(piece))
        line_length = 0 if count else line_length + len(piece)
        if lines > limits.ROWS + _SPARE_LINES:
            raise InputError(f"{path} has over {limits.ROWS:,} rows, which is the limit. Fit a sample of them.")
        if line_length >= limits.LINE_BYTES:
            raise InputError(f"{path} has a line of over {limits.LINE_BYTES >> 20} MiB. Check that it is a table.")
    decoder.decode(b"", final=True)
    return size, lines
