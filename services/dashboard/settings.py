"""The dashboard's own settings."""

from dataclasses import dataclass

from codedtrack.common.settings import integer, setting, text
from codedtrack.services.dashboard.tiles import template

DEFAULT_PORT = 8050


@dataclass(frozen=True)
class Web:
    """Dashboard"""

    port: int = setting(
        DEFAULT_PORT, integer(0, 65535), f"its port; 0 takes any free one (default: {DEFAULT_PORT})", "PORT"
    )
    allow_hosts: str | None = setting(
        None, text, "host names to answer to besides localhost, such as a proxy's", "NAME,..."
    )
    tiles: str | None = setting(
        None, template, "a base map for latitude and longitude, such as https://HOST/{z}/{x}/{y}.png", "URL"
    )
    tiles_attribution: str | None = setting(
        None, text, "the credit that the tiles' provider asks for", "TEXT"
    )
