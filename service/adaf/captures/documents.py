"""Text files that users write by hand: JSON, YAML and TOML, however their editor saved them."""

import codecs
import difflib
import io
import json
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from adaf.phy.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def load_document(path: Path) -> dict[str, Any]:
    """Read a JSON, YAML or TOML file, told apart by its suffix, whose top level is a mapping."""
    parse = _PARSERS.get(path.suffix.lower())
    if parse is None:
        raise InputError(
            "unknown_format", f"{path} has suffix {path.suffix!r}; expected one of {[*_PARSERS]}"
        )
    text = read_text(path)
    if not text.strip():
        raise InputError("unreadable_file", f"{path} is empty; expected keys and their values")
    if text.lstrip().startswith("```"):
        raise InputError("unreadable_file", f"{path} has Markdown's ``` around its text; remove those lines")
    try:
        document = _parsed(parse, text)
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        kind = path.suffix[1:].upper()
        raise InputError("unreadable_file", f"{path} is not valid {kind}: {_reason(error)}") from None
    if not isinstance(document, dict):
        raise InputError(
            "unreadable_file", f"{path} holds a {type(document).__name__}; expected keys and their values"
        )
    return document


def check_keys(where: str, mapping: Mapping[str, Any], valid: Iterable[str]) -> None:
    """Refuse a key of `mapping` that is not `valid`, naming the nearest one that is."""
    known = list(valid)
    for key in mapping:
        if key not in known:
            nearest = difflib.get_close_matches(str(key).strip().lower(), known, 1, 0.5)
            advice = f"did you mean {nearest[0]!r}?" if nearest else f"expected one of {known}"
            raise InputError("unknown_field", f"{where} has the unknown key {key!r}; {advice}")


def read_text(path: Path) -> str:
    try:
        return decode_text(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError("unreadable_file", f"cannot read {path}: {error.strerror}") from None


def decode_text(data: bytes, name: str, errors: str = "strict") -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, to text with plain newlines."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            "unreadable_file", f"{name} is not {encoding.upper()} text at line {line}; save it as UTF-8"
        ) from None
    # Some Windows tools end a file with Ctrl-Z.
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def read_lines(path: Path) -> Iterator[str]:
    """Yield the lines of a file that may be too long to hold. What is not text becomes U+FFFD."""
    try:
        with path.open("rb") as file:
            text = io.TextIOWrapper(file, _encoding(file.peek(4)), "replace")
            yield from (line.lstrip("\ufeff").rstrip("\x1a") for line in text)
    except OSError as error:
        raise InputError("unreadable_file", f"cannot read {path}: {error.strerror}") from None


def _encoding(head: bytes) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return encoding


def _parsed(parse: Callable[[str], Any], text: str) -> Any:
    try:
        return parse(text)
    except (ValueError, yaml.YAMLError):
        # Text pasted from a web page may have no-break spaces, which no message could make visible.
        if "\xa0" not in text:
            raise
        return parse(text.replace("\xa0", " "))


def _unique(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    mapping: dict[Any, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise ValueError(f"the key {key!r} appears twice")
        mapping[key] = value
    return mapping


class _Loader(yaml.SafeLoader):
    """Reads numbers as YAML 1.2 does: 15e3 is a number, and 045 is not octal."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        _unique([(key.value, None) for key, _ in node.value if isinstance(key, yaml.ScalarNode)])
        return super().construct_mapping(node, deep)

    def construct_integer(self, node: yaml.ScalarNode) -> int | str:
        # YAML 1.1 would read the MATLAB range 1:26 as 86, in base 60.
        if ":" in node.value:
            return str(node.value)
        decimal = re.fullmatch(r"[-+]?\d+", node.value)
        return int(node.value) if decimal else self.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_integer)
for _tag, _pattern in (("int", r"[-+]?\d+$"), ("float", r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$")):
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(_pattern), list("-+.0123456789"))


def _reason(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return f"{json_fault(error)} (line {error.lineno}, column {error.colno})"
    if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark is not None:
        return f"{error.problem} (line {error.problem_mark.line + 1})"
    return "it is nested too deeply" if isinstance(error, RecursionError) else " ".join(str(error).split())


def json_fault(error: json.JSONDecodeError) -> str:
    """Name the habits from other languages, of which the parser says only what it expected."""
    before, rest = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if rest.startswith(("//", "/*", "#", "%")):
        return "it has a comment, which JSON does not allow; remove it"
    if re.match(r",\s*[]}]", before[-1:] + rest) or re.match(r",\s*[]}]", rest):
        return "it has a trailing comma, which JSON does not allow; remove it"
    if rest.startswith("```"):
        return "it has Markdown's ```; remove those lines"
    if rest.startswith(("'", "“", "”", "‘")):
        return f'it quotes with {rest[0]}, where JSON needs "'
    if number := re.match(r"0[xX][\da-fA-F]+", before[-1:] + rest):
        return f"it has {number[0]}, and JSON has no hexadecimal; write {int(number[0], 16)}"
    if word := re.match(r"True|False|None", rest):
        return f"it has {word[0]}, where JSON needs true, false or null"
    return error.msg


def parse_json(text: str) -> Any:
    return _parsed(lambda text: json.loads(text, object_pairs_hook=_unique), text)


def _parse_yaml(text: str) -> Any:
    return yaml.load(text, _Loader)


_PARSERS: dict[str, Callable[[str], Any]] = {
    ".json": parse_json,
    ".yaml": _parse_yaml,
    ".yml": _parse_yaml,
    ".toml": tomllib.loads,
}
