"""Reading a model file. It is data: nothing in it is run, and its size is bounded."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from inla_me import limits
from inla_me.errors import InputError
from inla_me.spec.schema import ModelFile, validate
from inla_me.tables.text import encodings_of, is_garbled, not_text, pieces, require_file

_NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "seq", "map", "int", "float")}


def read_model_file(path: Path) -> ModelFile:
    text = _read_text(path)
    # Text that was copied from a web page is indented and spaced with no-break spaces.
    text = re.sub(r"(?m)^[ \xa0]+(?:-\xa0)?|:\xa0+", lambda match: match[0].replace("\xa0", " "), text)
    try:
        _refuse_too_many_values(text)
        keys = _Converter().convert(_compose(text), depth=0)
        if not isinstance(keys, dict):
            raise InputError("A model file holds keys such as `data:` and `formula:`, each on its own line.")
        return validate(ModelFile, keys)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_text(path: Path) -> str:
    require_file(path, limits.MODEL_FILE_BYTES, "model file")
    content = b"".join(pieces(path, limits.MODEL_FILE_BYTES, "model file"))
    for encoding in encodings_of(content):
        with suppress(UnicodeDecodeError):
            # DOS programs end a file with Ctrl-Z, and some tools write the byte-order mark twice.
            text = content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
            if "\0" not in text and not (encoding == "cp1252" and is_garbled(content, text)):
                return text.replace("\r\n", "\n").replace("\r", "\n")
    raise not_text(path)


def _refuse_too_many_values(text: str) -> None:
    """The parser in C counts them many times sooner than the one in Python composes them."""
    values = depth = 0
    with suppress(yaml.YAMLError, ValueError):  # explained when the text is composed
        for event in yaml.parse(text, Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader)):
            values += isinstance(event, yaml.NodeEvent)
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if values > limits.MODEL_FILE_VALUES or depth > limits.MODEL_FILE_DEPTH + 1:
                break
    if depth > limits.MODEL_FILE_DEPTH + 1:
        raise InputError("the file nests too deeply. Write it out plainly.")
    if values > limits.MODEL_FILE_VALUES:
        raise InputError(f"it has over {limits.MODEL_FILE_VALUES:,} values. Put a long neighbour list in a table.")


def _compose(text: str) -> yaml.Node | None:
    try:
        # The base loader builds no objects and guesses no types: `no` stays a name, and the schema says
        # what is a number.
        return yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(
            f"{line}not valid YAML ({error.problem}). Indent with spaces, and put quotes around a value "
            "that starts with a backtick or holds ': '."
        ) from None
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError) as error:
        raise InputError(f"not valid YAML ({str(error).splitlines()[0]}).") from None


def _problem(node: yaml.Node, message: str) -> InputError:
    return InputError(f"line {node.start_mark.line + 1}: {message}")


class _Converter:
    """Turns nodes into text, lists and dictionaries, counting them as aliases expand."""

    def __init__(self) -> None:
        self._values = self._characters = 0

    def convert(self, node: yaml.Node | None, depth: int) -> Any:
        if node is None:
            return None
        self._count(node, depth)
        if node.tag not in _PLAIN_TAGS:
            raise _problem(node, f"the tag {node.tag!r} is not allowed in a model file. Remove it.")
        if isinstance(node, yaml.ScalarNode):
            return None if not node.style and node.value in _NULLS else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self.convert(item, depth + 1) for item in node.value]
        return self._mapping(node, depth)

    def _count(self, node: yaml.Node, depth: int) -> None:
        self._values += 1
        self._characters += len(node.value) if isinstance(node, yaml.ScalarNode) else 0
        is_too_large = self._values > limits.MODEL_FILE_VALUES or self._characters > limits.MODEL_FILE_CHARACTERS
        if is_too_large or depth > limits.MODEL_FILE_DEPTH:
            raise _problem(node, "the file nests too deeply, or its aliases expand too far. Write it out plainly.")

    def _mapping(self, node: yaml.Node, depth: int) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _problem(key, "a key must be a name. Put quotes around it.")
            self._count(key, depth)
            if key.value in keys:
                raise _problem(key, f"the key {key.value!r:.60} appears twice. Keep one.")
            keys[key.value] = self.convert(value, depth + 1)
        merged = keys.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise _problem(node, "`<<` merges keys, so it must point to a set of keys.")
            keys = {**defaults, **keys}
        return keys
