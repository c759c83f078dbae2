"""Keep grids. Rows of format 1 are valid as they stand."""

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade() -> None:
    op.add_column("adaf_users", sa.Column("data_mask", sa.LargeBinary))
