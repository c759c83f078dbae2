"""Rewrites openapi.json from the code: python openapi/write.py"""

import json
from pathlib import Path

from adaf.api.app import create_app
from adaf.api.settings import Settings

document = create_app(Settings()).openapi()
text = json.dumps(document, indent=1, ensure_ascii=False) + "\n"
Path(__file__).with_name("openapi.json").write_text(text, encoding="utf-8")
