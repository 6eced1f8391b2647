"""The parser of `rdata`, mended for what real R files hold. Importing this needs that package."""

import bz2
import gzip
import lzma
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rdata import parser
from rdata.parser._xdr import ParserXDR

_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZ": bz2.decompress,
    b"\xfd7": lzma.decompress,
}
_USUAL_FORMAT = re.compile(rb"(?:RDX[23]\n)?X\n")

# The numbers by which R's serialisation tells its types.
_PAIR, _CALL, _BYTE_CODE, _WEAK_REFERENCE, _RAW = 2, 6, 21, 23, 24
_SHARED_USE, _SHARED_DEFINITION = 243, 244
_WITH_ATTRIBUTES = (239, 240)
_NAMED_ENVIRONMENTS = (247, 248, 249)
_MARKERS = (250, 251, 252)
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10


def parse_file(path: Path) -> Any:
    raw = path.read_bytes()
    raw = _DECOMPRESSORS.get(raw[:2], bytes)(raw)
    if header := _USUAL_FORMAT.match(raw):
        body = memoryview(raw)[header.end() :]
        return _Parser(body, expand_altrep=True, altrep_constructor_dict=_expanders()).parse_all()
    return parser.parse_data(raw, altrep_constructor_dict=_expanders(), extension=path.suffix)


def _node(kind: Any, value: Any = None, tag: Any = None) -> Any:
    return parser.RObject(parser.RObjectInfo(kind, False, False, bool(tag), 0, 0), value, None, tag)


class _Parser(ParserXDR):
    """Steps over the parts of functions and fitted models at which `rdata` stops."""

    def parse_R_object(self, reference_list: Any = None, *_: Any, **__: Any) -> Any:  # noqa: N802
        references = [] if reference_list is None else reference_list
        flags = self._peek()
        kind, skipped = flags & 255, _node(parser.RObjectType.NILVALUE)
        if kind == _PAIR:
            return self._pairs(references)
        if kind not in (_BYTE_CODE, _WEAK_REFERENCE, _RAW, *_NAMED_ENVIRONMENTS, *_MARKERS):
            return super().parse_R_object(references)
        self.parse_int()
        if kind == _BYTE_CODE:
            self.parse_int()
            self._skip_code(references)
        elif kind == _RAW:
            self.parse_string(max(self.parse_int(), 0))
        elif kind in _NAMED_ENVIRONMENTS:
            self.parse_int()
            for _name in range(self.parse_int()):
                self.parse_R_object(references)
        if kind in (_WEAK_REFERENCE, *_NAMED_ENVIRONMENTS):
            references.append(skipped)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return skipped

    def _peek(self) -> int:
        flags = self.file.read(4)
        self.file.seek(-len(flags), 1)
        return int.from_bytes(flags)

    def _pairs(self, references: list[Any]) -> Any:
        """In a loop, since a workspace can hold more objects than Python can nest calls."""
        members = []
        while self._peek() & 255 == _PAIR:
            flags = self.parse_int()
            if flags & _HAS_ATTRIBUTES:
                self.parse_R_object(references)
            tag = self.parse_R_object(references) if flags & _HAS_TAG else None
            members.append((tag, self.parse_R_object(references)))
        rest = self.parse_R_object(references)
        for tag, member in reversed(members):
            rest = _node(parser.RObjectType.LIST, (member, rest), tag)
        return rest

    def _skip_code(self, references: list[Any]) -> None:
        self.parse_R_object(references)
        for _ in range(self.parse_int()):
            self._skip_constant(references)

    def _skip_constant(self, references: list[Any]) -> None:
        """Calls inside byte code have a notation of their own."""
        kind = self.parse_int()
        while kind in (_PAIR, _CALL, _SHARED_DEFINITION, *_WITH_ATTRIBUTES):
            if kind == _SHARED_DEFINITION:
                self.parse_int()
                kind = self.parse_int()
            if kind in _WITH_ATTRIBUTES:
                self.parse_R_object(references)
            self.parse_R_object(references)
            self._skip_constant(references)
            kind = self.parse_int()
        if kind == _BYTE_CODE:
            self._skip_code(references)
        elif kind == _SHARED_USE:
            self.parse_int()
        else:
            self.parse_R_object(references)


def _expanders() -> dict[bytes, Any]:
    """For R's compact vectors. `rdata` cuts 9:1 short, and loses the NA in as.character(x)."""
    usual = parser.DEFAULT_ALTREP_MAP

    def sequence(state: Any) -> tuple[Any, Any]:
        count, start, step = map(int, state.value)
        return usual[b"compact_intseq"](state)[0], start + step * np.arange(count)

    def numbers_as_text(state: Any) -> tuple[Any, Any]:
        numbers, style = state.value
        plain = np.ma.filled(numbers.value.astype(float), np.nan)
        info, texts = usual[b"deferred_string"](
            replace(state, value=(replace(numbers, value=plain), style))
        )
        return info, [replace(x, value=None) if x.value == b"nan" else x for x in texts]

    return {**usual, b"compact_intseq": sequence, b"deferred_string": numbers_as_text}
