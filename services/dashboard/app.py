"""The HTTP routes. docs/reference/http.md describes them."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import msgspec
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from codedtrack.common.errors import InputError
from codedtrack.services.dashboard import access, documents, metrics
from codedtrack.services.dashboard.board import View
from codedtrack.services.dashboard.controls import Controls
from codedtrack.services.dashboard.tiles import BaseMap

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_MAX_BODY_BYTES = 1024
_VIEW = ("x", "y", "scale", "width", "height")


def _json(document: Any, status: int = 200) -> Response:
    # Unlike the standard encoder, this writes NaN and infinity as null, which is valid JSON.
    return Response(msgspec.json.encode(document), status, _HEADERS, "application/json")


def _refusal(status: int, cause: str) -> Response:
    return _json({"error": cause}, status)


def _asset(path: Path, base_map: BaseMap | None) -> Route:
    content = path.read_bytes()
    headers = dict(_HEADERS)
    if base_map is not None:
        headers["Content-Security-Policy"] += f"; img-src 'self' {base_map.server}"

    async def serve(request: Request) -> Response:
        return Response(content, 200, headers, _TYPES[path.suffix])

    return Route("/" if path.name == "index.html" else f"/static/{path.name}", serve)


async def _command(request: Request) -> dict[str, Any]:
    body = b""
    try:
        async for chunk in request.stream():
            if len(body := body + chunk) > _MAX_BODY_BYTES:
                raise InputError(f"the body is longer than {_MAX_BODY_BYTES} bytes")
        return msgspec.json.decode(body, type=dict[str, Any])
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, ClientDisconnect):
        raise InputError('the body must be a JSON object, such as {"action": "add"}') from None


class _Routes:
    def __init__(self, look: Callable[[], View], controls: Controls | None, base_map: BaseMap | None) -> None:
        self._look = look
        self._controls = controls
        self._base_map = base_map

    async def health(self, request: Request) -> Response:
        return _json(documents.health(self._look()))

    async def ready(self, request: Request) -> Response:
        health = documents.health(self._look())
        return _json(health, 200 if health["fresh"] else 503)

    async def metrics(self, request: Request) -> Response:
        return Response(metrics.exposition(self._look()), 200, _HEADERS, metrics.CONTENT_TYPE)

    async def state(self, request: Request) -> Response:
        return _json(documents.state(self._look()))

    async def frame(self, request: Request) -> Response:
        try:
            after = int(request.query_params.get("after", -1))
        except ValueError:
            return _refusal(400, "after must be a step number")
        frame = documents.frame(self._look(), request.query_params.get("run"), after)
        frame["stopped"] = self._controls.stopped if self._controls else None
        frame["attribution"] = self._base_map.attribution if self._base_map and frame["origin"] else None
        return _json(frame)

    async def tiles(self, request: Request) -> Response:
        try:
            x, y, scale, width, height = (float(request.query_params[name]) for name in _VIEW)
            if not (abs(x) + abs(y) < 1e15 and all(1e-9 < size < 1e9 for size in (scale, width, height))):
                raise ValueError
        except (KeyError, ValueError):
            return _refusal(400, f"a view is the numbers {', '.join(_VIEW)}")
        estimate = self._look().estimate
        if self._base_map is None or estimate is None or estimate.origin is None:
            return _json([])
        return _json(self._base_map.cover(estimate.origin, x, y, scale, width, height))

    async def control(self, request: Request) -> Response:
        if self._controls is None:
            return _refusal(403, "this dashboard is read-only; only that of `codedtrack demo` has buttons")
        if not access.may_press(request.headers, request.client.host if request.client else ""):
            return _refusal(403, "buttons work only from the dashboard's own page, opened as localhost")
        # Another site's form cannot send this type, and its script cannot without asking first.
        if request.headers.get("content-type", "").partition(";")[0].strip() != "application/json":
            return _refusal(415, "Content-Type must be application/json")
        try:
            command = await _command(request)
            known = [worker.name for worker in self._look().health.workers]
            self._controls.press(command.get("action"), command.get("worker"), known)
        except InputError as error:
            return _refusal(400, str(error))
        except OSError:
            return _refusal(503, "the demo is not taking commands")
        return _json({"status": "accepted"}, 202)


def make_app(
    look: Callable[[], View],
    controls: Controls | None,
    hosts: Collection[str] | None,
    base_map: BaseMap | None = None,
) -> ASGIApp:
    routes = _Routes(look, controls, base_map)
    assets = sorted(Path(__file__).with_name("static").iterdir())
    app = Starlette(
        routes=[
            Route("/api/frame", routes.frame),
            Route("/api/tiles", routes.tiles),
            Route("/api/state", routes.state),
            Route("/api/control", routes.control, methods=["POST"]),
            Route("/health", routes.health),
            Route("/ready", routes.ready),
            Route("/metrics", routes.metrics),
            *(_asset(path, base_map) for path in assets if path.suffix in _TYPES),
        ]
    )

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        if access.may_read(Headers(scope=scope), hosts, scope["path"]):
            await app(scope, receive, send)
        else:
            await _refusal(403, "unknown host name; list it in --allow-hosts")(scope, receive, send)

    return guarded
