"""Where a broker is, how to get in, and how ids and topics map to each other."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from codedtrack.common.errors import InputError
from codedtrack.common.settings import setting, text
from codedtrack.common.text import read_text

USERNAME = "CODEDTRACK_MQTT_USERNAME"
PASSWORD = "CODEDTRACK_MQTT_PASSWORD"

# By hand, since to a URL parser the wildcard # begins a fragment.
_URL = re.compile(r"(?is)(mqtts?)://(\[[0-9a-f:.]+\]|[\w.-]+)(?::([0-9]{1,5}))?(?:/(.*))?")


@dataclass(frozen=True)
class BrokerAccess:
    """MQTT"""

    mqtt_credentials: str | None = setting(
        None, text, f"a file with one line, USER:PASSWORD; or set {USERNAME} and {PASSWORD}", "FILE"
    )
    mqtt_ca: str | None = setting(None, text, "certificates to trust, in place of the system's", "FILE")
    mqtt_certificate: str | None = setting(
        None, text, "this client's certificate, if the broker wants one", "FILE"
    )
    mqtt_key: str | None = setting(None, text, "its private key, if that is in a file of its own", "FILE")
    mqtt_client_id: str | None = setting(
        None, text, "a name under which the broker keeps messages while this process is down", "NAME"
    )

    def credentials(self) -> tuple[str, str | None] | None:
        """Never from a flag, which every user of the machine could read."""
        if self.mqtt_credentials:
            lines = read_text(Path(self.mqtt_credentials)).strip("\r\n").splitlines()
            if len(lines) != 1 or ":" not in lines[0]:
                raise InputError(f"{self.mqtt_credentials}: must be one line, USER:PASSWORD")
            user, _, password = lines[0].partition(":")
            return user, password
        if user := os.environ.get(USERNAME, ""):
            return user, os.environ.get(PASSWORD) or None
        if os.environ.get(PASSWORD):
            raise InputError(f"{PASSWORD} is set, and needs {USERNAME} too")
        return None


def is_broker(name: str) -> bool:
    return name.lower().startswith(("mqtt://", "mqtts://"))


def _is_forbidden(character: str) -> bool:
    """Control characters and non-characters, for which a broker may close the connection."""
    code = ord(character)
    return (
        code < 0x20
        or 0x7F <= code <= 0x9F
        or 0xD800 <= code <= 0xDFFF
        or 0xFDD0 <= code <= 0xFDEF
        or code & 0xFFFE == 0xFFFE
    )


def topic_level(name: str) -> str:
    """Any id as one level of a topic. `urllib.parse.unquote` gives it back."""
    return "".join(
        quote(each, safe="", errors="surrogatepass") if each in "/+#%" or _is_forbidden(each) else each
        for each in name
    )


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    uses_tls: bool
    topic: str  # a filter to read, or a prefix to publish under

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"mqtt{'s' * self.uses_tls}://{host}:{self.port}"

    @staticmethod
    def _parse(url: str, what: str, example: str) -> "BrokerAddress":
        if "@" in url.partition("://")[2].partition("/")[0] or ("@" in url and not _URL.fullmatch(url)):
            # Without the address, which must not reach a log.
            raise InputError(
                "a broker's address must hold no credentials, which other users could read. "
                f"Set {USERNAME} and {PASSWORD}, or use --mqtt-credentials FILE."
            )
        found = _URL.fullmatch(url)
        if not found or not found[4] or not 0 < int(found[3] or 1) < 65536:
            raise InputError(f"{url}: write mqtt://HOST:PORT/{what}, as in mqtt://localhost:1883/{example}")
        if any(map(_is_forbidden, found[4])) or len(found[4]) > 4096:
            raise InputError(f"{url}: the topic is too long, or holds a character that MQTT forbids")
        if not all(0 < len(label) < 64 for label in found[2].removesuffix(".").split(".")):
            raise InputError(f"{url}: {found[2]} is not a host's name")
        uses_tls = found[1].lower() == "mqtts"
        port = int(found[3] or (8883 if uses_tls else 1883))
        return BrokerAddress(found[2].strip("[]"), port, uses_tls, found[4].replace("%23", "#"))

    @staticmethod
    def to_read(url: str) -> "BrokerAddress":
        address = BrokerAddress._parse(url, "FILTER", "fleet/+")
        if not re.fullmatch(r"((\+|[^/+#]*)/)*(#|\+|[^/+#]*)", address.topic):
            raise InputError(f"{url}: + and # must each be a whole level of the filter, and # the last")
        return address

    @staticmethod
    def to_publish(url: str) -> "BrokerAddress":
        address = BrokerAddress._parse(url.rstrip("/"), "PREFIX", "tracks")
        if re.search("[+#]", address.topic):
            raise InputError(f"{url}: a prefix to publish under cannot hold + or #")
        return address

    def vehicle_of(self, topic: str) -> str:
        """The levels that the filter's wildcards matched, or else the last one."""
        wanted = re.sub(r"^\$share/[^/]+/", "", self.topic).split("/")
        levels = topic.split("/")
        matched = [level for level, pattern in zip(levels, wanted, strict=False) if pattern == "+"]
        if wanted[-1] == "#":
            matched += levels[len(wanted) - 1 :]
        return "/".join(matched) or levels[-1]
