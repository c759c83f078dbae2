"""Which of the environment's proxies leads to the service.

Left to itself, httpx sets up every proxy and every exception that the environment names, and fails on
those that it cannot read, even if they have nothing to do with our one address.
"""

import ipaddress
from urllib.request import getproxies

import httpx

# A lab's proxy cannot reach this machine's loopback.
_LOOPBACK = ("127.0.0.1", "::1", "localhost")


def proxy_for(url: httpx.URL) -> str | None:
    proxies = getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    exceptions = [entry.strip() for entry in proxies.get("no", "").split(",") if entry.strip()]
    if not proxy or url.host in _LOOPBACK or any(_covers(entry, url) for entry in exceptions):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def unusable(proxy: str, url: httpx.URL, package: str) -> str:
    """Say why a proxy cannot be used, without its password. `package` would add SOCKS."""
    scheme = proxy.partition("://")[0].lower()
    if scheme in ("socks5", "socks5h"):
        fault = f"is a SOCKS proxy, which needs `pip install '{package}'`"
    else:
        fault = "is not a URL that begins with http://, https:// or socks5://"
    variables = f"{url.scheme.upper()}_PROXY or ALL_PROXY"
    return f"the proxy in {variables} {fault}; to go round it, add {url.host} to NO_PROXY"


def _covers(entry: str, url: httpx.URL) -> bool:
    """An entry is `*`, a network, an address, or a domain with or without a scheme and a port."""
    scheme, _, entry = entry.rpartition("://")
    if scheme not in ("", "all", url.scheme):
        return False
    try:
        return ipaddress.ip_address(url.host) in ipaddress.ip_network(entry.strip("[]"), strict=False)
    except ValueError:
        port = url.port or (443 if url.scheme == "https" else 80)
        name = entry.lower().lstrip("*.").removesuffix(f":{port}").strip("[]")
        return entry == "*" or f".{url.host}".endswith(f".{name}")
