"""Files as people have them, turned into what the engine takes.

`text` undoes how a file was saved. `json_events`, `graph` and `edge_list` each turn one format's
text into JSON Lines, which the engine and the server both read, and `events` picks among them.
A table takes more steps: `layout` finds its header, `roles` says what each column is for, `rows`
cuts the text into columns, and `conversion`, which knows nothing of files, makes the events.
The engine has the last word on an event, and a `Chunk` traces its verdict to a line.
"""

from fyke_server.formats.chunk import Chunk
from fyke_server.formats.errors import InputError
from fyke_server.formats.events import read_events
from fyke_server.formats.queries import QuerySource, read_query
from fyke_server.formats.text import TextFile, check_readable

__all__ = [
    "Chunk",
    "InputError",
    "QuerySource",
    "TextFile",
    "check_readable",
    "read_events",
    "read_query",
]
