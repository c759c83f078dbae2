"""The API's documentation page. It loads nothing from outside."""

from importlib.resources import files

from fastapi import APIRouter, FastAPI
from fastapi.responses import HTMLResponse
from fastapi.staticfiles import StaticFiles

from adaf.api.access import STATIC

router = APIRouter(include_in_schema=False)

_SWAGGER = f"{STATIC}swagger"
_OWN_FILES_ONLY = "default-src 'self' 'unsafe-inline' data: blob:; frame-ancestors 'none'"
# Only the browser knows a proxy's prefix, so every address is relative to the page, "Try it out" included.
# The validator is another site's, and colouring a reply full of base64 freezes the page.
_PAGE = f"""<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>adaf API</title>
<link rel="icon" href=".{_SWAGGER}/favicon.png">
<link rel="stylesheet" href=".{_SWAGGER}/swagger-ui.css">
<div id="swagger-ui"></div>
<script src=".{_SWAGGER}/swagger-ui-bundle.js"></script>
<script>
SwaggerUIBundle({{
  url: "openapi.json",
  dom_id: "#swagger-ui",
  deepLinking: true,
  showCommonExtensions: true,
  validatorUrl: null,
  syntaxHighlight: false,
  requestInterceptor(request) {{
    const {{ pathname, search }} = new URL(request.url, location);
    if (!request.loadSpec) request.url = new URL(`.${{pathname}}${{search}}`, location).href;
    return request;
  }},
}});
</script>
"""


def mount_static(app: FastAPI) -> None:
    app.mount(_SWAGGER, StaticFiles(directory=str(files("fastapi_offline") / "static")))


@router.get("/docs")
async def docs() -> HTMLResponse:
    return HTMLResponse(_PAGE, headers={"Content-Security-Policy": _OWN_FILES_ONLY})
