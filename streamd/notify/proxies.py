"""Chooses the proxy for an address: the sink's own setting, or else the usual environment variables."""

import contextlib
import ipaddress
import urllib.request
from urllib.parse import urlsplit

from pydantic import SecretStr

from streamd.config.connections import DIRECT, check_proxy
from streamd.notify.sender import Unavailable


def proxy_for(address: str, setting: SecretStr | None) -> SecretStr | None:
    if setting:
        return None if setting.get_secret_value() == DIRECT else setting
    parts, found = urlsplit(address), urllib.request.getproxies_environment()
    name = parts.scheme if parts.scheme in found else "all"
    proxy = found.get(name, "")
    # SOCKS cannot be spoken here, and in ALL_PROXY it is meant for the programs that can.
    if not proxy or (name == "all" and proxy.startswith("socks")):
        return None
    if _is_exempt(parts.hostname or "", parts.port, found.get("no", "")):
        return None
    try:
        return check_proxy(SecretStr(proxy if "://" in proxy else f"http://{proxy}"))
    except ValueError as error:
        raise Unavailable(f"the environment variable {name.upper()}_PROXY {error}") from None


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
