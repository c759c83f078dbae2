"""Create the store."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None

_ID = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def _owner() -> sa.Column[str]:
    return sa.Column(
        "cell_id", _ID, sa.ForeignKey("adaf_cells.cell_id", ondelete="CASCADE"), primary_key=True
    )


def upgrade() -> None:
    op.create_table(
        "adaf_cells",
        sa.Column("cell_id", _ID, primary_key=True),
        sa.Column("version", sa.BigInteger, nullable=False),
        sa.Column("etag", sa.Text, nullable=False),
        sa.Column("num_antennas", sa.Integer, nullable=False),
        sa.Column("num_subcarriers", sa.Integer, nullable=False),
        sa.Column("num_users", sa.Integer, nullable=False),
        sa.Column("description", sa.Text, nullable=False),
    )
    op.create_table(
        "adaf_users",
        _owner(),
        sa.Column("position", sa.Integer, primary_key=True),
        sa.Column("pilot", sa.LargeBinary, nullable=False),
        sa.Column("covariance", sa.LargeBinary),
    )
    op.create_table(
        "adaf_receipts",
        _owner(),
        sa.Column("key", sa.Text, primary_key=True),
        sa.Column("fingerprint", sa.Text, nullable=False),
        sa.Column("version", sa.BigInteger, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("reply", sa.Text, nullable=False),
    )
    op.create_index("adaf_receipts_by_version", "adaf_receipts", ["cell_id", "version"])
    op.create_index("adaf_receipts_by_age", "adaf_receipts", ["cell_id", "created_at"])
    op.create_table("adaf_probes", sa.Column("filler", sa.LargeBinary, nullable=False))
