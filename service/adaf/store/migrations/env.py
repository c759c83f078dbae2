"""Alembic's entry point. The caller holds the lock and the transaction."""

from alembic import context

from adaf.store.schema import FORMAT_TABLE

context.configure(connection=context.config.attributes["connection"], version_table=FORMAT_TABLE)
context.run_migrations()
