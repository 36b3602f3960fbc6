"""The grammar's parsing tables. Making them takes half a second, so they are kept with the kernels.

Lark's own cache is not written atomically, and processes often start together.
"""

import contextlib
import functools
import hashlib
import pickle
import uuid
from importlib import resources

import lark

from fyke.native.cache import folder


@functools.cache
def grammar() -> lark.Lark:
    text = resources.files(__package__).joinpath("grammar.lark").read_text(encoding="utf-8")
    digest = hashlib.sha256(f"{lark.__version__} {text}".encode()).hexdigest()
    path = folder() / f"grammar-{digest[:16]}.pickle"
    with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError), path.open("rb") as file:
        return lark.Lark.load(file)
    made = lark.Lark(text, start="query", parser="lalr")
    with contextlib.suppress(OSError):  # The folder may be read-only.
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        with draft.open("wb") as output:
            made.save(output)
        draft.replace(path)
    return made
