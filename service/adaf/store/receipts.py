"""Records of training updates, by idempotency key, so that a retried update counts once."""

import json
import re
import time
from dataclasses import asdict, dataclass

from sqlalchemy import Connection, delete, insert, select

from adaf.phy.errors import InputError, Notice
from adaf.store.codec import to_json
from adaf.store.records import Trained, TrainedUser
from adaf.store.schema import receipts

# A receipt goes once it is this old, or its cell has been written this many times since.
KEEP_SECONDS = 24 * 3600
KEEP_VERSIONS = 10_000


@dataclass(frozen=True)
class Idempotency:
    """The caller's `key`, and a digest of the request that tells a retry from a reuse of the key."""

    key: str
    fingerprint: str

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[ -~]{1,255}", self.key):
            raise InputError(
                "invalid_value",
                f"Idempotency-Key is {self.key!r:.60}; expected 1 to 255 printable ASCII characters",
            )


def find_receipt(connection: Connection, cell_id: str, request: Idempotency | None) -> Trained | None:
    if request is None:
        return None
    query = select(receipts).where(receipts.c.cell_id == cell_id, receipts.c.key == request.key)
    row = connection.execute(query).first()
    if row is None:
        return None
    if row.fingerprint != request.fingerprint:
        raise InputError(
            "idempotency_key_reused",
            f"Idempotency-Key {request.key!r} came before with another body; expected a new key",
        )
    reply = json.loads(row.reply)
    users = tuple(TrainedUser(**user) for user in reply["users"])
    warnings = tuple(Notice(**warning) for warning in reply["warnings"])
    return Trained(row.version, reply["etag"], users, warnings, replayed=True)


def write_receipt(connection: Connection, cell_id: str, request: Idempotency, trained: Trained) -> None:
    now = time.time()
    # Two statements, so that each uses its index.
    for expired in (
        receipts.c.version <= trained.version - KEEP_VERSIONS,
        receipts.c.created_at < now - KEEP_SECONDS,
    ):
        connection.execute(delete(receipts).where(receipts.c.cell_id == cell_id, expired))
    reply = {
        "etag": trained.etag,
        "users": [asdict(user) for user in trained.users],
        "warnings": [asdict(warning) for warning in trained.warnings],
    }
    row = {"cell_id": cell_id, "version": trained.version, "created_at": now, "reply": to_json(reply)}
    connection.execute(insert(receipts), row | asdict(request))
