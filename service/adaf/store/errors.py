"""Failures of the store itself. Refused input is an `InputError`, as everywhere else."""


class StoreError(Exception):
    """The store cannot serve. `detail` gives the cause, and holds no password and no cell data."""

    code = "store_error"

    def __init__(self, detail: str) -> None:
        super().__init__(detail)
        self.detail = detail


class StoreUnavailable(StoreError):
    """The database is stopped, full or too busy. Calls work again once it is back."""

    code = "store_unavailable"


class IncompatibleStore(StoreError):
    """A later release wrote the store, which is left as it was."""

    code = "incompatible_store"
