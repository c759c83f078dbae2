"""Where compiled kernels are kept, and the list of them. Importing this loads no numerical library."""

import hashlib
import os
import re
from functools import cache
from pathlib import Path

import platformdirs

LIST = Path(__file__).with_name("entries.jsonl")


def listed(*, first: bool = False) -> list[str]:
    """Return the entries, or the `first` ones: those of an ordinary frame, which an empty line ends."""
    text = LIST.read_text()
    return [*filter(None, (text.partition("\n\n")[0] if first else text).splitlines())]


def cache_folder() -> Path:
    return _folder(os.environ.get("ADAF_KERNEL_CACHE"))


@cache
def _folder(root: str | None) -> Path:
    """A kernel holds the code of those that it calls, so the name covers all kernels and their compiler."""
    texts = (path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py")))
    sources = b"".join(
        text for text in texts if re.search(rb"(@|import |def )kernel\b|\n(from|import) numba\b", text)
    )
    return Path(
        root or platformdirs.user_cache_dir("adaf"), f"kernels-{hashlib.sha256(sources).hexdigest()[:12]}"
    )
