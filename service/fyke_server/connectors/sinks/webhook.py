"""Post each record to a URL, signed as the Standard Webhooks specification 1.0 describes."""

import asyncio
import base64
import functools
import hmac
import ssl
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

import httpx

import fyke
from fyke_server.config.settings import Sink
from fyke_server.connectors.sinks.protocols import RefusedError, TargetError
from fyke_server.names import is_loopback
from fyke_server.storage.checkpoints import Batch, Place

_DEADLINE_SECONDS = 15
_LONGEST_RETRY_AFTER = 600
_DRAINED_BYTES = 64 << 10  # Reading a short answer to its end keeps the connection open.
_NOT_ABOUT_THE_RECORD = {401, 403, 404, 408, 429}  # Any other 4xx status refuses one record.


class Webhook:
    longest_wait_seconds = 30.0

    def __init__(self, sink: Sink) -> None:
        self._sink = sink

    @functools.cached_property
    def _trusted(self) -> ssl.SSLContext:
        return httpx.create_ssl_context()

    @asynccontextmanager
    async def connect(self, sender: str) -> AsyncIterator["_Poster"]:
        url = httpx.URL(self._sink.url or "")
        async with httpx.AsyncClient(
            follow_redirects=False,
            timeout=None,
            verify=self._trusted,
            trust_env=not is_loopback(url.host),  # To a proxy, loopback is its own machine.
            headers={"Content-Type": "application/json", "User-Agent": f"fyke/{fyke.__version__}"},
        ) as client:
            yield _Poster(client, url, self._sink.keys)


@dataclass
class _Poster:
    client: httpx.AsyncClient
    url: httpx.URL
    keys: Sequence[bytes]
    last_taken: tuple[Place, str] | None = None

    async def send(self, batches: Sequence[Batch]) -> Place:
        record = batches[0].first()
        await self._post(record.record_id, record.lines[:-1])
        return record.end

    async def _post(self, message_id: str, body: bytes) -> None:
        now = str(int(time.time()))
        signed = f"{message_id}.{now}.".encode() + body
        digests = (base64.b64encode(hmac.digest(key, signed, "sha256")) for key in self.keys)
        headers = {
            "webhook-id": message_id,
            "webhook-timestamp": now,
            "webhook-signature": " ".join(f"v1,{digest.decode()}" for digest in digests),
        }
        try:
            async with (
                asyncio.timeout(_DEADLINE_SECONDS),
                self.client.stream("POST", self.url, content=body, headers=headers) as response,
            ):
                async for _ in response.aiter_raw():
                    if response.num_bytes_downloaded > _DRAINED_BYTES:
                        break
        except TimeoutError:
            raise TargetError(f"no answer in {_DEADLINE_SECONDS} s") from None
        except (httpx.HTTPError, OSError) as error:
            raise TargetError(_cause(error)) from None
        if not response.is_success:
            raise _failure(response)


def _cause(error: Exception) -> str:
    """Describe an error. Its own text may quote the URL or the answer, which may hold a secret."""
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return "its certificate is not trusted; SSL_CERT_FILE names other authorities"
    if isinstance(error, httpx.ConnectError):
        return "cannot connect to its URL"
    return f"the request failed with {type(error).__name__}"


def _failure(response: httpx.Response) -> TargetError:
    status, asked = response.status_code, response.headers.get("retry-after", "")
    advice = "; redirects are not followed, so configure the new URL" if 300 <= status < 400 else ""
    wait = min(float(asked), _LONGEST_RETRY_AFTER) if asked.isascii() and asked.isdigit() else 0
    is_refusal = response.is_client_error and status not in _NOT_ABOUT_THE_RECORD
    error = RefusedError if is_refusal else TargetError
    return error(f"it answered with status {status}{advice}", wait)
