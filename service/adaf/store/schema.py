"""The tables as they stand today. Each change to them needs a file in `migrations/versions`."""

from sqlalchemy import (
    BigInteger,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)

# The store's format is its Alembic revision.
FORMAT = "2"
FORMAT_TABLE = "adaf_format"

# Both databases then page in the order of code points.
_ID = Text().with_variant(Text(collation="C"), "postgresql")

metadata = MetaData()

cells = Table(
    "adaf_cells",
    metadata,
    Column("cell_id", _ID, primary_key=True),
    Column("version", BigInteger, nullable=False),
    Column("etag", Text, nullable=False),
    Column("num_antennas", Integer, nullable=False),
    Column("num_subcarriers", Integer, nullable=False),
    Column("num_users", Integer, nullable=False),
    Column("description", Text, nullable=False),
)

users = Table(
    "adaf_users",
    metadata,
    Column("cell_id", _ID, ForeignKey(cells.c.cell_id, ondelete="CASCADE"), primary_key=True),
    Column("position", Integer, primary_key=True),
    Column("pilot", LargeBinary, nullable=False),
    Column("covariance", LargeBinary),
    Column("data_mask", LargeBinary),
)

receipts = Table(
    "adaf_receipts",
    metadata,
    Column("cell_id", _ID, ForeignKey(cells.c.cell_id, ondelete="CASCADE"), primary_key=True),
    Column("key", Text, primary_key=True),
    Column("fingerprint", Text, nullable=False),
    Column("version", BigInteger, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("reply", Text, nullable=False),
    Index("adaf_receipts_by_version", "cell_id", "version"),
    Index("adaf_receipts_by_age", "cell_id", "created_at"),
)

# Holds nothing for long: the readiness check writes here.
probes = Table("adaf_probes", metadata, Column("filler", LargeBinary, nullable=False))
