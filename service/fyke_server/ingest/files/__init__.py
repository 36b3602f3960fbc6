"""Files as people have them, turned into what the engine takes.

`text` undoes how a file was saved, and `events` tells its format. Each format becomes JSON Lines,
which the engine and the server both read. For a table, `layout` or `published` finds the columns,
`rows` cuts the text into cells, and `header` makes a rule of the flags. `mapped` writes the
events of any rule, with `values` and `times` to read the cells, and `identity` to generate ids.
The engine has the last word on an event, and a `Chunk` traces its verdict to a line.
"""
