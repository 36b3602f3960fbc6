"""Serve the page. Its files hold no data, so they need no token."""

from pathlib import Path

from fastapi import APIRouter, Request
from fastapi.responses import FileResponse

router = APIRouter(include_in_schema=False)

_FOLDER = Path(__file__).with_name("static")
_MEDIA_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}

FILES = {"/": (_FOLDER / "index.html", "text/html")} | {
    f"/console/{file.name}": (file, _MEDIA_TYPES[file.suffix])
    for file in _FOLDER.iterdir()
    if file.suffix in _MEDIA_TYPES
}

_POLICY = (
    "default-src 'none'",
    *(f"{kind}-src 'self'" for kind in ("script", "style", "img", "connect")),
    "base-uri 'none'",
    "form-action 'none'",  # So not even a page whose script failed puts the token in a URL.
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",  # With no policy allowed, no string becomes markup.
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",  # Or an upgrade could mix old modules with new.
}


async def _read_file(request: Request) -> FileResponse:
    file, media_type = FILES[request.scope["path"]]
    return FileResponse(file, media_type=media_type, headers=_HEADERS)


for _path in FILES:
    router.add_api_route(_path, _read_file, methods=["GET", "HEAD"])
