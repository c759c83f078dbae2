"""What both clients know of the service, and the httpx client that reaches it."""

import os
import ssl
from typing import Any, ClassVar

import httpx

from adaf_client.channel import Channel
from adaf_client.errors import InvalidRequestError, TransportError
from adaf_client.proxies import proxy_for, unusable

_DEFAULT_URL = "http://127.0.0.1:8000"


class Connections:
    _client_type: ClassVar[type[httpx.Client] | type[httpx.AsyncClient]]
    _transport_type: ClassVar[type[httpx.HTTPTransport] | type[httpx.AsyncHTTPTransport]]

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float | httpx.Timeout | None = 60.0,
        retries: int = 3,
        binary: bool = True,
        transport: httpx.BaseTransport | httpx.AsyncBaseTransport | None = None,
    ) -> None:
        """Talk to the service at `url` (default: `ADAF_URL`, or port 8000 of this machine).

        `api_key` defaults to `ADAF_API_KEY`. `timeout` is in seconds, for each phase of each attempt.
        `retries` counts further attempts, which are made only where they are safe. `binary=False` sends
        plain JSON. `transport` replaces httpx's own.
        """
        self._url = _checked_url(url or os.environ.get("ADAF_URL") or _DEFAULT_URL)
        key = (api_key or os.environ.get("ADAF_API_KEY") or "").strip()
        if not (key.isascii() and key.isprintable()):
            raise InvalidRequestError(
                "invalid_value", "api_key has other characters; expected printable ASCII"
            )
        self._headers = {"Authorization": f"Bearer {key}"} if key else {}
        self._timeout, self._binary, self._retries = httpx.Timeout(timeout), binary, retries
        self._transport, self._proxy = transport, proxy_for(self._url)
        # By process. A forked child must neither use its parent's connections nor shut them down.
        self._clients = {os.getpid(): self._open()}

    @property
    def _http(self) -> Any:
        if (process := os.getpid()) not in self._clients:
            if isinstance(self._transport, httpx.HTTPTransport):
                # The caller's own cannot be copied. This drops the child's handles, and sends nothing.
                self._transport.close()
            self._clients.setdefault(process, self._open())
        return self._clients[process]

    def _channel(self, tls: ssl.SSLContext | None) -> Channel:
        return Channel(self._url, self._headers, self._timeout, self._proxy, tls, binary=self._binary)

    def _open(self) -> Any:
        transport: Any = self._transport or self._new_transport()
        return self._client_type(
            base_url=self._url, headers=self._headers, timeout=self._timeout, transport=transport
        )

    def _new_transport(self) -> httpx.HTTPTransport | httpx.AsyncHTTPTransport:
        secured = "https" in (self._url.scheme, (self._proxy or "").partition(":")[0])
        try:
            return self._transport_type(proxy=self._proxy, trust_env=secured)
        except OSError as error:
            raise TransportError(
                f"the certificates in SSL_CERT_FILE or SSL_CERT_DIR cannot be read: {error}"
            ) from None
        except (ImportError, ValueError, httpx.InvalidURL):
            if self._proxy is None:
                raise
            raise TransportError(unusable(self._proxy, self._url, "httpx[socks]")) from None


def _checked_url(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url)
        if address.scheme in ("http", "https") and address.host:
            return address
    except httpx.InvalidURL:
        pass
    raise InvalidRequestError("invalid_value", f"url is {url!r}; expected one like {_DEFAULT_URL!r}")
