"""Read files, in the formats that people have them in, as chunks of events in JSON Lines.

`events` tells a file's format, and is the entry point. For a table, `delimited` or `published` cuts
out the cells, `header` compiles a rule from the column names, and `table` applies it. `identity`
generates edge ids, and `chunking` sorts and sizes the output. Only the engine validates events, and
a `Chunk` traces its refusal back to a line of the file.
"""
