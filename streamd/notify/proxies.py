"""Chooses the proxy for an address: the sink's own setting, or else the usual environment variables."""

import contextlib
import ipaddress
import urllib.request
from urllib.parse import urlsplit

from pydantic import SecretStr

from streamd.config.connections import DIRECT


def proxy_for(address: str, setting: SecretStr | None) -> SecretStr | None:
    if setting:
        return None if setting.get_secret_value() == DIRECT else setting
    parts, found = urlsplit(address), urllib.request.getproxies_environment()
    proxy = found.get(parts.scheme) or found.get("all")
    if not proxy or _is_exempt(parts.hostname or "", parts.port, found.get("no", "")):
        return None
    return SecretStr(proxy if "://" in proxy else f"http://{proxy}")


def _is_exempt(host: str, port: int | None, exemptions: str) -> bool:
    """
    >>> [_is_exempt(host, 80, "localhost, .site.test,10.0.0.0/8") for host in ("a.site.test", "10.2.3.4", "b.test")]
    [True, True, False]
    """
    for entry in exemptions.replace(",", " ").casefold().split():
        name = entry.removeprefix("*").lstrip(".")
        if entry == "*" or any(each == name or each.endswith(f".{name}") for each in (host, f"{host}:{port}")):
            return True
        with contextlib.suppress(ValueError):
            if ipaddress.ip_address(host) in ipaddress.ip_network(entry.strip("[]"), strict=False):
                return True
    return False
