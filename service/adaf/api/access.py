"""Who may call: the holder of an API key or, with no keys, anyone but a foreign web page."""

import hashlib
import hmac
import ipaddress
import socket
from functools import lru_cache

from adaf.api.problems import HttpProblem
from adaf.api.settings import Settings
from adaf_client.tensors import describe

_HEALTH_CHECKS = ("/healthz", "/readyz")
_PAGES = ("/", "/docs", "/openapi.json", "/favicon.ico")
STATIC = "/static/"


class Access:
    def __init__(self, settings: Settings) -> None:
        self._keys = [_digest(key.encode()) for key in settings.api_keys]
        self._names = {name.strip().lower() for name in settings.allowed_hosts.split(",") if name.strip()}
        self._names |= {"localhost", settings.host.lower(), socket.gethostname().lower()}
        self._on_a_network = settings.allow_unauthenticated

    def check(self, path: str, headers: dict[bytes, bytes]) -> None:
        """Raise a problem unless the request may go on."""
        if path in _HEALTH_CHECKS:
            return
        if not self._keys:
            self._check_browser(headers)
        elif path not in _PAGES and not path.startswith(STATIC):
            self._check_key(headers.get(b"authorization", b""))

    def _check_key(self, authorization: bytes) -> None:
        scheme, _, key = authorization.partition(b" ")
        # Digests have one length, and every key is compared, so the time tells nothing.
        offered = _digest(key.strip())
        matches = sum(hmac.compare_digest(offered, known) for known in self._keys)
        if scheme.lower() != b"bearer" or not matches:
            came = "holds no valid key" if authorization else "is missing"
            detail = (
                f"the Authorization header {came}; expected 'Bearer <key>' with one of the server's API keys"
            )
            raise HttpProblem(401, "unauthorized", detail, {"WWW-Authenticate": "Bearer"})

    def _check_browser(self, headers: dict[bytes, bytes]) -> None:
        host = headers.get(b"host", b"localhost").decode("latin-1").lower()
        if not self._is_ours(host):
            raise HttpProblem(
                403,
                "forbidden_host",
                f"Host is {describe(host)}; with no API keys, expected localhost, an IP address or a name in "
                "ADAF_ALLOWED_HOSTS",
            )
        if b"origin" in headers:
            origin = headers[b"origin"].decode("latin-1").lower()
            if origin not in (f"http://{host}", f"https://{host}"):
                raise HttpProblem(
                    403,
                    "forbidden_origin",
                    f"Origin is {describe(origin)}; with no API keys, expected the server's own pages",
                )

    def _is_ours(self, host: str) -> bool:
        """A foreign page can point its own DNS name at this server, but not an address or a local name."""
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        if name in self._names or "*" in self._names or name.endswith(".localhost"):
            return True
        return _is_address(name) or (self._on_a_network and "." not in name)


@lru_cache(maxsize=16)
def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _digest(key: bytes) -> bytes:
    return hashlib.sha256(key).digest()
