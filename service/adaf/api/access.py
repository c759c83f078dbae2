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
        self._listed = {name.strip().lower() for name in settings.allowed_hosts.split(",") if name.strip()}
        self._names = self._listed | {"localhost", settings.host.lower(), socket.gethostname().lower()}
        self._on_a_network = settings.allow_unauthenticated

    def check(self, path: str, headers: dict[bytes, bytes]) -> None:
        """Raise a problem unless the request may go on."""
        if path in _HEALTH_CHECKS:
            return
        # Pages hold no data. Once loaded, the console can show why its calls are refused.
        page = path in _PAGES or path.startswith(STATIC)
        if not self._keys:
            host = headers.get(b"host", b"localhost").decode("latin-1").lower()
            self._check_host(host)
            if b"origin" in headers and not page:
                self._check_origin(
                    headers[b"origin"].decode("latin-1").lower(), host, headers.get(b"sec-fetch-site")
                )
        elif not page:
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

    def _check_host(self, host: str) -> None:
        if not self._is_ours(host):
            raise HttpProblem(
                403,
                "forbidden_host",
                f"Host is {describe(host)}; with no API keys, expected localhost, an IP address or a name in "
                "ADAF_ALLOWED_HOSTS",
            )

    def _check_origin(self, origin: str, host: str, site: bytes | None) -> None:
        """A proxy may replace Host, and then Origin alone has the name by which the browser knows us.

        Browsers say whether the page is ours in Sec-Fetch-Site, but only over HTTPS or on localhost.
        """
        scheme, _, authority = origin.partition("://")
        if site is None:
            proxied = not self._listed.isdisjoint((_name_in(authority), "*"))
        else:
            proxied = site == b"same-origin" and self._is_ours(authority)
        if scheme not in ("http", "https") or not (authority == host or proxied):
            raise HttpProblem(
                403,
                "forbidden_origin",
                f"Origin is {describe(origin)}; with no API keys, expected the server's own pages "
                "(behind a proxy, pass Host on, or put the proxy's name in ADAF_ALLOWED_HOSTS)",
            )

    def _is_ours(self, host: str) -> bool:
        """A foreign page can point its own DNS name at this server, but not an address or a local name."""
        name = _name_in(host)
        if name in self._names or "*" in self._names or name.endswith(".localhost"):
            return True
        return _is_address(name) or (self._on_a_network and "." not in name)


def _name_in(host: str) -> str:
    return host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]


@lru_cache(maxsize=16)
def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _digest(key: bytes) -> bytes:
    return hashlib.sha256(key).digest()
