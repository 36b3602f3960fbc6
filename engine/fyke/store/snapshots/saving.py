"""Write the nodes and the edges of a pinned stamp as MessagePack, a range of numbers at a time.

Invariant: an element keeps its number while the stamp is pinned, so saving can resume at a number.
Cost: one pass over the nodes and one over the edges.
"""

from fyke.events import NO_TIME
from fyke.events.msgpack import BOOLEAN, FLOAT, LIST, TEXT
from fyke.native import Byte, Int32, Struct, Vec, entry, inlined, interner, kernel, struct
from fyke.native.interner import Interner
from fyke.native.machine import store_word, swap_bytes
from fyke.store import cells, labels, model, properties
from fyke.store.model import Cell, Store, edge_id, edge_props, edge_time, generated_at

_NIL, _FALSE, _TRUE, _DOUBLE, _UINT32, _INT64 = 0xC0, 0xC2, 0xC3, 0xCB, 0xCE, 0xD3
_SHORT_MAP, _SHORT_LIST, _SHORT_TEXT = 0x80, 0x90, 0xA0
_LONG_MAP, _LONG_LIST, _LONG_TEXT = 0xDF, 0xDD, 0xDB
_AHEAD = 16  # Edges.


@struct
class Saver(Struct):
    node: int
    node_end: int
    edge: int
    edge_end: int
    saved_nodes: int
    places: Vec[Int32]  # By node, its position among the saved nodes.
    data: Vec[Byte]
    order: Vec[int]  # One element's labels or properties.


@inlined
def _put_tagged(data: Vec[Byte], tag: int, value: int, size: int) -> None:
    at = len(data)
    data.stretch(at + 9)
    data[at] = tag
    store_word(data, at + 1, swap_bytes(value << 64 - 8 * size))
    data.stretch(at + 1 + size)


@inlined
def _put_integer(data: Vec[Byte], value: int) -> None:
    if value >> 7 == 0:
        data.push(value)
    elif value >> 32 == 0:
        _put_tagged(data, _UINT32, value, 4)
    else:
        _put_tagged(data, _INT64, value, 8)


@kernel
def _put_size(data: Vec[Byte], short_tag: int, long_tag: int, size: int) -> None:
    if size < 16:
        data.push(short_tag | size)
    else:
        _put_tagged(data, long_tag, size, 4)


@kernel
def _put_text(data: Vec[Byte], names: Interner, number: int) -> None:
    start, length = interner.span_of(names, number)
    _put_size(data, _SHORT_TEXT, _LONG_TEXT, length)
    data.extend(names.data, start, length)


@kernel
def _put_scalar(data: Vec[Byte], store: Store, cell: Cell) -> None:
    if cell.kind == TEXT:
        _put_text(data, store.strings, cell.value)
    elif cell.kind == FLOAT:
        _put_tagged(data, _DOUBLE, cell.value, 8)
    elif cell.kind == BOOLEAN:
        data.push(_FALSE | cell.value)
    else:
        _put_integer(data, cell.value)


@kernel
def _put_properties(saver: Saver, store: Store, props: int) -> None:
    data, order = saver.data, saver.order
    properties.list_by_name(store, props, order)
    _put_size(data, _SHORT_MAP, _LONG_MAP, len(order))
    for index in range(len(order)):
        cell = store.cells[order[index]]
        _put_text(data, store.symbols, cell.key)
        if cell.kind == LIST:
            _put_size(data, _SHORT_LIST, _LONG_LIST, cells.size(store, cell.value))
            for item in range(cell.value, cell.value + cells.size(store, cell.value)):
                _put_scalar(data, store, store.cells[item])
        else:
            _put_scalar(data, store, cell)


@entry
def save_nodes(saver: Saver, store: Store, stamp: int, most: int, most_bytes: int) -> None:
    data, stop = saver.data, min(saver.node + most, saver.node_end)
    saver.places.resize(stop)
    while saver.node < stop and len(data) <= most_bytes:
        state = model.node_at(store, saver.node, stamp)
        if state.presence != model.ABSENT:
            saver.saved_nodes += 1
            saver.places[saver.node] = saver.saved_nodes
            _put_text(data, store.node_ids, saver.node)
            data.push(_FALSE | (state.presence == model.WRITTEN))
            labels.list_by_name(store, state.labels, saver.order)
            _put_size(data, _SHORT_LIST, _LONG_LIST, len(saver.order))
            for index in range(len(saver.order)):
                _put_text(data, store.symbols, saver.order[index])
            _put_properties(saver, store, state.props)
        saver.node += 1


@kernel
def _put_edge(saver: Saver, store: Store, edge: int) -> None:
    data, version = saver.data, store.edges[edge]
    _put_integer(data, saver.places[version.src])
    _put_integer(data, saver.places[version.dst])
    _put_text(data, store.symbols, version.type)
    if generated_at(store, edge) != 0:
        data.push(_TRUE)
    if edge_id(store, edge) == 0:
        data.push(_NIL)
    else:
        _put_text(data, store.strings, edge_id(store, edge))
    if edge_time(store, edge) == NO_TIME:
        data.push(_NIL)
    else:
        _put_integer(data, edge_time(store, edge))
    _put_properties(saver, store, edge_props(store, edge))


@entry
def save_edges(saver: Saver, store: Store, stamp: int, most: int, most_bytes: int) -> None:
    stop = min(saver.edge + most, saver.edge_end)
    while saver.edge < stop and len(saver.data) <= most_bytes:
        later = store.edges[min(saver.edge + _AHEAD, stop - 1)]
        saver.places.prefetch(later.src)
        saver.places.prefetch(later.dst)
        if store.edges[saver.edge].type != 0 and model.exists_at(store, saver.edge, stamp):
            _put_edge(saver, store, saver.edge)
        saver.edge += 1
