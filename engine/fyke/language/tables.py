"""The grammar's parsing tables. Making them takes half a second, so they are kept with the kernels.

Lark's own cache is a pickle, and is not written atomically, though processes often start together.
"""

import contextlib
import functools
import hashlib
import sys
import uuid
from importlib import resources

import lark
import msgspec
from lark.grammar import Rule
from lark.lexer import TerminalDef

from fyke.native.cache import folder


@functools.cache
def grammar() -> lark.Lark:
    text = resources.files(__package__).joinpath("grammar.lark").read_text(encoding="utf-8")
    digest = hashlib.sha256(f"{lark.__version__} {text}".encode()).hexdigest()
    path = folder() / f"grammar-{digest[:16]}.msgpack"
    with contextlib.suppress(OSError, ValueError):
        return lark.Lark.load(msgspec.msgpack.decode(path.read_bytes()))
    made = lark.Lark(text, start="query", parser="lalr")
    with contextlib.suppress(OSError):  # The folder may be read-only.
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        data, memo = made.memo_serialize([TerminalDef, Rule])
        for pattern in (each["pattern"] for each in memo.values() if "pattern" in each):
            if pattern.get("_width"):  # An unbounded one is 2**64, which MessagePack cannot hold.
                pattern["_width"] = [min(width, sys.maxsize) for width in pattern["_width"]]
        draft.write_bytes(msgspec.msgpack.encode({"data": data, "memo": memo}, enc_hook=str))
        draft.replace(path)
    return made
