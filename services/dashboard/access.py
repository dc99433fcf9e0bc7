"""Which requests to answer. Any web page can send a browser to localhost, so binding there is not enough."""

import ipaddress
import re
from collections.abc import Collection, Mapping
from urllib.parse import urlsplit

# How Kubernetes spells out a service's name. Nobody outside can own a name that ends in .svc or .local.
_SERVICE = re.compile(r"(?P<name>[^.]+)\.[^.]+(?P<private>\.svc(\.cluster\.local)?)?\.?")


def _is_numeric(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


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


def may_read(headers: Mapping[str, str], hosts: Collection[str] | None, path: str = "/") -> bool:
    """Refuses a foreign name that was pointed at this machine, as in DNS rebinding. That takes a name."""
    host = _host(headers)
    if hosts is None or is_local(host) or _is_numeric(host) or host in hosts:
        return True
    # SERVICE.NAMESPACE could be anyone's domain, so it gets only the metrics, which hold no id or position.
    service = _SERVICE.fullmatch(host)
    return bool(service and service["name"] in hosts and (service["private"] or path == "/metrics"))


def may_press(headers: Mapping[str, str], client: str) -> bool:
    """Only this machine may, from the dashboard's own page or from a program, which sends no origin."""
    own = f"http://{headers.get('host')}"
    return is_local(client) and is_local(_host(headers)) and headers.get("origin", own) == own
