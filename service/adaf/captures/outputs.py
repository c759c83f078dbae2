"""Rules for every file that a command writes."""

import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from adaf.phy.errors import InputError


def check_output(path: Path, suffixes: tuple[str, ...], force: bool) -> None:
    """Refuse, before any work is done, a path that cannot or must not be written."""
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError("invalid_value", f"{path} has suffix {path.suffix!r}; expected one of {[*suffixes]}")
    if not path.parent.is_dir():
        raise InputError("unwritable_file", f"cannot write {path}: there is no folder {path.parent}")
    if path.exists() and not (force and path.is_file()):
        raise InputError("file_exists", f"{path} exists; choose another name, or give --force to replace it")


def check_distinct(path: Path, others: Mapping[Path, str]) -> None:
    """Refuse an output that is one of the `others`, each of which has its role, even with --force."""
    for other, role in others.items():
        if path.samefile(other) if path.exists() and other.exists() else path.resolve() == other.resolve():
            raise InputError("file_exists", f"{path} is {role}; choose another name")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError("unwritable_file", f"cannot write {path}: {error.strerror or error}") from None


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Yield a name to write to, which replaces `path` only once it is whole."""
    draft = path.with_name(f".adaf-{secrets.token_hex(4)}{path.suffix}")
    with writing(path):
        try:
            yield draft
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
