"""Tell a record from another that has taken its offset. Importing this loads no Kafka client."""

import zlib
from typing import Any, NamedTuple, Self

# aiokafka passes on nothing of a batch but its records. So `batches` gives each batch's last record
# this one header, whose value is the epoch of the leader that wrote the batch.
EPOCH_HEADER = "fyke.leader-epoch"


class Fingerprint(NamedTuple):
    offset: int
    leader_epoch: int  # Negative if it is not known.
    timestamp: int  # Likewise.
    checksum: int

    @classmethod
    def of(cls, record: Any) -> Self:
        epochs = (n for name, n in record.headers if name == EPOCH_HEADER and type(n) is int)
        checksum = zlib.crc32(record.value or b"", zlib.crc32(record.key or b""))
        timestamp = -1 if record.timestamp is None else record.timestamp
        return cls(record.offset, next(epochs, -1), timestamp, checksum)

    def is_same_record(self, other: "Fingerprint") -> bool:
        return self._replace(leader_epoch=other.leader_epoch) == other
