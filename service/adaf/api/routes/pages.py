"""The API's documentation page. It loads nothing from outside."""

from importlib.resources import files

from fastapi import APIRouter, FastAPI
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import HTMLResponse
from fastapi.staticfiles import StaticFiles

from adaf.api.access import STATIC

router = APIRouter(include_in_schema=False)

_SWAGGER = f"{STATIC}swagger"
_OWN_FILES_ONLY = "default-src 'self' 'unsafe-inline' data: blob:; frame-ancestors 'none'"


def mount_static(app: FastAPI) -> None:
    app.mount(_SWAGGER, StaticFiles(directory=str(files("fastapi_offline") / "static")))


@router.get("/docs")
async def docs() -> HTMLResponse:
    # Relative addresses keep the page working under a proxy's prefix.
    page = get_swagger_ui_html(
        title="adaf API",
        openapi_url="openapi.json",
        swagger_js_url=f".{_SWAGGER}/swagger-ui-bundle.js",
        swagger_css_url=f".{_SWAGGER}/swagger-ui.css",
        swagger_favicon_url=f".{_SWAGGER}/favicon.png",
        # The validator is another site's, and colouring a reply full of base64 freezes the page.
        swagger_ui_parameters={"validatorUrl": None, "syntaxHighlight": False},
    )
    page.headers["Content-Security-Policy"] = _OWN_FILES_ONLY
    return page
