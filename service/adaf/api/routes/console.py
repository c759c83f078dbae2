"""The console's page and files. They hold no data, so they need no key."""

from importlib.resources import files
from pathlib import PurePath

from fastapi import APIRouter, HTTPException, Response

from adaf.api.access import STATIC
from adaf.phy.methods import method_names

router = APIRouter(include_in_schema=False)

_FOLDER = files("adaf.console")
# Not left to `mimetypes`: some Windows registries call scripts plain text, which browsers refuse to run.
_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_FILES = {file.name: file for file in (_FOLDER / "static").iterdir() if PurePath(file.name).suffix in _TYPES}
_HEADERS = {
    # Trusted Types with no policy: the browser refuses to turn any string into markup.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'",
    # A browser must not mix two releases' modules.
    "Cache-Control": "no-cache",
}


@router.get("/")
def console() -> Response:
    menu = "".join(f"<option>{name}</option>" for name in method_names())
    page = (_FOLDER / "index.html").read_text("utf-8").replace("<!-- methods -->", menu)
    return Response(page, headers=_HEADERS, media_type="text/html")


@router.get(STATIC + "console/{name}")
def console_file(name: str) -> Response:
    if name not in _FILES:
        raise HTTPException(404)
    return Response(_FILES[name].read_bytes(), headers=_HEADERS, media_type=_TYPES[PurePath(name).suffix])
