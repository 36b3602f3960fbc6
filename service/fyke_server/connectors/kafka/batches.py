"""Unpack the record batches of a fetch, including those that aiokafka's own reader fails on.

aiokafka's reader raises in the middle of a fetch, loses the records before the fault, and meets
the same fault at every attempt. `Batches` takes its place, and never raises:

- An empty control batch, which the log cleaner leaves behind (KAFKA-7467), is passed over.
- A batch with a header key that is not UTF-8 is read without its headers.
- Any other batch that cannot be read ends the fetch, with a record whose value is `Unreadable`.

The layout is that of "Record Batch" in Kafka's documentation, under "Message Format".
"""

import mmap
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cramjam
from aiokafka import codec
from aiokafka.record.default_records import DefaultRecord, DefaultRecordBatch
from aiokafka.record.legacy_records import LegacyRecordBatch
from aiokafka.record.util import decode_varint

from fyke_server.config.settings import MIB
from fyke_server.ingest.records import Fingerprint

# A broker's limit is on compressed bytes, and zstd can make 30 GiB of one MiB.
MAX_BATCH_BYTES = 256 * MIB
_FETCH_BYTES = 32 * MIB  # Once this much is decompressed, the rest is left to the next fetch.

_PREFIX = struct.Struct(">qiib")  # The base offset, the length of the rest, the epoch, the format.
_LENGTH_END, _CODEC_AT, _COUNT_AT, _RECORDS_AT = 12, 22, 57, 61
_CODEC_MASK = 7
_GZIP, _SNAPPY, _LZ4, _ZSTD = range(1, 5)
_LOG_APPEND_TIME = 1
# aiokafka passes on nothing of a batch but its records. So each batch's last record gets this one
# header, whose value is the epoch of the leader that wrote the batch.
_EPOCH_HEADER = "fyke.leader-epoch"


class Unreadable(bytes):
    """The value of a record that stands for a whole batch, and has that batch's last offset."""

    start: int
    cause: str
    is_permanent: bool  # The producer wrote the batch so, and another attempt would fail too.


@dataclass(slots=True)
class _Batch:
    """What aiokafka's fetcher asks of a batch."""

    base_offset: int
    next_offset: int
    records: Sequence[Any] = ()
    producer_id: int | None = None
    is_transactional: bool = False
    is_control_batch: bool = False

    def __iter__(self) -> Iterator[Any]:
        return iter(self.records)

    def __next__(self) -> Any:
        return self.records[0]  # A control batch's marker.

    def validate_crc(self) -> bool:
        return True  # `next_batch` has checked it.


class Batches:
    """One partition's share of a fetch, of which the last batch may be cut short."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at, self._unpacked_bytes = data, 0, 0

    def size_in_bytes(self) -> int:
        return len(self._data)

    def has_next(self) -> bool:
        left = len(self._data) - self._at
        if left < _PREFIX.size or self._unpacked_bytes > _FETCH_BYTES:
            return False
        return bool(_LENGTH_END + _PREFIX.unpack_from(self._data, self._at)[1] <= left)

    def next_batch(self) -> _Batch:
        base, length, epoch, version = _PREFIX.unpack_from(self._data, self._at)
        data = self._data[self._at : self._at + _LENGTH_END + max(0, length)]
        self._at += len(data)
        batch, is_intact = _Batch(base, base + 1), False
        try:
            # Before format 2 a batch is one message, which has the offset of the last one in it.
            packed = DefaultRecordBatch(data) if version > 1 else LegacyRecordBatch(data, version)
            batch.next_offset = max(base + 1, packed.next_offset)
            if not (is_intact := packed.validate_crc()):
                raise ValueError("its checksum is wrong")
            if version < 2:
                batch.records = list(packed)
                return batch
            batch.producer_id, batch.is_transactional = packed.producer_id, packed.is_transactional
            batch.records = _with_epoch(self._records(data), epoch)
            batch.is_control_batch = packed.is_control_batch and bool(batch.records)
        except Exception as error:  # Each codec has errors of its own.
            value = Unreadable()
            value.start, value.cause = base, str(error) or type(error).__name__
            value.is_permanent = is_intact and not isinstance(error, MemoryError | OSError)
            batch.records = [DefaultRecord(batch.next_offset - 1, -1, 0, None, value, [])]
            self._at = len(self._data)
        return batch

    def _records(self, data: bytes) -> list[Any]:
        if compression := data[_CODEC_AT] & _CODEC_MASK:
            header = bytearray(data[:_RECORDS_AT])
            header[_CODEC_AT] -= compression
            data = b"".join((header, _decompressed(data[_RECORDS_AT:], compression)))
        self._unpacked_bytes += len(data)
        try:
            return list(DefaultRecordBatch(data))
        except UnicodeDecodeError:
            return list(_without_headers(data))


def fingerprint_of(record: Any) -> Fingerprint:
    epochs = (n for name, n in record.headers if name == _EPOCH_HEADER and type(n) is int)
    checksum = zlib.crc32(record.value or b"", zlib.crc32(record.key or b""))
    timestamp = -1 if record.timestamp is None else record.timestamp
    return Fingerprint(record.offset, next(epochs, -1), timestamp, checksum)


def _with_epoch(records: list[Any], epoch: int) -> list[Any]:
    if records:
        last = records[-1]
        timestamp = -1 if last.timestamp is None else last.timestamp
        fields = last.offset, timestamp, last.timestamp_type or 0, last.key, last.value
        records[-1] = DefaultRecord(*fields, [(_EPOCH_HEADER, epoch)])
    return records


def _decompressed(payload: bytes, compression: int) -> bytes:
    if compression == _SNAPPY:  # It gains a factor of about 20 at most.
        return bytes(codec.snappy_decode(payload))
    if compression not in (_GZIP, _LZ4, _ZSTD):
        raise ValueError(f"its codec {compression} is unknown")
    library = {_GZIP: cramjam.gzip, _LZ4: cramjam.lz4, _ZSTD: cramjam.zstd}[compression]
    # Only the pages that are written take memory.
    with mmap.mmap(-1, MAX_BATCH_BYTES, mmap.MAP_PRIVATE) as space:
        try:
            return space[: library.decompress_into(payload, space)]
        except cramjam.DecompressionError as error:
            most = MAX_BATCH_BYTES // MIB
            raise ValueError(f"it does not decompress within {most} MiB ({error})") from None


def _without_headers(data: bytes) -> Iterator[Any]:
    """Yield the records of an uncompressed batch, and skip their headers."""
    batch, buffer, at = DefaultRecordBatch(data), bytearray(data), _RECORDS_AT
    for _ in range(int.from_bytes(data[_COUNT_AT:_RECORDS_AT])):
        length, start = decode_varint(buffer, at)
        delay, at = decode_varint(buffer, start + 1)  # Past the attributes.
        number, at = decode_varint(buffer, at)
        key, at = _field(buffer, at)
        value, at = _field(buffer, at)
        if not at < start + length <= len(data):
            raise ValueError("a record does not fit its length")
        at = start + length
        is_the_brokers = batch.timestamp_type == _LOG_APPEND_TIME
        time = batch.max_timestamp if is_the_brokers else batch.first_timestamp + delay
        yield DefaultRecord(batch.base_offset + number, time, batch.timestamp_type, key, value, [])


def _field(buffer: bytearray, at: int) -> tuple[bytes | None, int]:
    length, at = decode_varint(buffer, at)
    return (None, at) if length < 0 else (bytes(buffer[at : at + length]), at + length)
