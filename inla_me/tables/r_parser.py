"""The parser of the package rdata, taught to step over what fitted models hold. It follows R's serialize.c."""

import re
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, parse_data
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

_BYTECODE, _WEAK_REFERENCE, _RAW, _HAS_ATTRIBUTES, _NAMED_ITEM = 21, 23, 24, 512, 1026
_PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND, _NULL = 247, 248, 250, 252, 254
_CALLS, _CALLS_WITH_ATTRIBUTES, _REPEATED, _TO_BE_REPEATED = (2, 6), (239, 240), 243, 244


def parse(content: bytes) -> RData:
    if not (start := re.match(rb"(?:RDX\d\n)?X\n", content)):
        return parse_data(content)
    view = memoryview(content)[start.end() :]
    return _Parser(view, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP).parse_all()


class _Parser(ParserXDR):
    def parse_R_object(self, reference_list: Any = None, *_: Any, **__: Any) -> RObject:
        references, flags = [] if reference_list is None else reference_list, self.parse_int()
        kind, nothing = flags & 255, RObject(parse_r_object_info(_NULL), None, None)
        if flags == _NAMED_ITEM:
            return self._parse_named_items(references)
        if kind == _BYTECODE:
            self.parse_int()
            self._skip_code(_BYTECODE, references)
        elif kind == _RAW:
            self.parse_string(self.parse_int())
        elif kind in (_WEAK_REFERENCE, _PERSISTENT, _PACKAGE):
            if kind != _WEAK_REFERENCE:
                self.parse_int()
                self._parse_vector_value(references)
            references.append(nothing)
        elif kind not in (_BASE_NAMESPACE, _UNBOUND):
            self.file.seek(-4, 1)
            return super().parse_R_object(references)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return nothing

    def _parse_named_items(self, references: list[RObject]) -> RObject:
        """In a loop, since a workspace may hold more objects than Python allows nested calls."""
        items = [(self.parse_R_object(references), self.parse_R_object(references))]
        while self.parse_int() == _NAMED_ITEM:
            items.append((self.parse_R_object(references), self.parse_R_object(references)))
        self.file.seek(-4, 1)
        rest = self.parse_R_object(references)
        for name, value in reversed(items):
            rest = RObject(parse_r_object_info(_NAMED_ITEM), (value, rest), None, name)
        return rest

    def _skip_code(self, kind: int, references: list[RObject]) -> None:
        if kind in (_REPEATED, _TO_BE_REPEATED):
            self.parse_int()
            if kind == _REPEATED:
                return
            kind = self.parse_int()
        for _ in range(1 + (kind in _CALLS_WITH_ATTRIBUTES)):
            self.parse_R_object(references)
        parts = self.parse_int() if kind == _BYTECODE else 2 * (kind in (*_CALLS, *_CALLS_WITH_ATTRIBUTES))
        for _ in range(parts):
            self._skip_code(self.parse_int(), references)
