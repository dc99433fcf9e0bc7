"""Which requests to answer. Any web page can send a browser to localhost, so binding there is not enough."""

import ipaddress
from collections.abc import Collection, Mapping
from urllib.parse import urlsplit


def is_local(name: str) -> bool:
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return name == "localhost"


def _host(headers: Mapping[str, str]) -> str:
    try:
        return urlsplit("//" + headers.get("host", "")).hostname or ""
    except ValueError:
        return ""


def allowed_hosts(bind: str, named: str | None) -> frozenset[str] | None:
    """The names to answer to besides loopback's. None is any: a network's names are not ours to know."""
    if named is None and not is_local(bind):
        return None
    return frozenset(filter(None, (name.strip().lower() for name in (named or "").split(","))))


def may_read(headers: Mapping[str, str], hosts: Collection[str] | None) -> bool:
    """Refuses a foreign name that was pointed at this machine, as in DNS rebinding."""
    return hosts is None or is_local(_host(headers)) or _host(headers) in hosts


def may_press(headers: Mapping[str, str], client: str) -> bool:
    """Only this machine may, from the dashboard's own page or from a program, which sends no origin."""
    own = f"http://{headers.get('host')}"
    return is_local(client) and is_local(_host(headers)) and headers.get("origin", own) == own
