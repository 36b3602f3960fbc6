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
from fyke_server.connectors.sinks.targets import TargetError
from fyke_server.names import is_loopback
from fyke_server.storage.backlog import Batch, Place

_DEADLINE_SECONDS = 15
_LONGEST_RETRY_AFTER = 600
_DRAINED_BYTES = 64 << 10  # Reading a short answer to its end keeps the connection open.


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
            trust_env=not is_loopback(url.host),  # A proxy would take that for its own machine.
            headers={"Content-Type": "application/json", "User-Agent": f"fyke/{fyke.__version__}"},
        ) as client:
            yield _Poster(client, url, self._sink.keys)


@dataclass
class _Poster:
    client: httpx.AsyncClient
    url: httpx.URL
    keys: Sequence[bytes]
    last_taken: tuple[int, str] = (0, "")

    async def send(self, batches: Sequence[Batch], place: Place) -> AsyncIterator[Place]:
        for batch in batches:
            records = batch.lines.split(b"\n")[:-1]
            for number in range(
                place.sent if batch.position == place.position else 0, len(records)
            ):
                await self._post(f"msg_{batch.id}_{number}", records[number])
                is_last = number + 1 == len(records)
                yield Place(batch.position + 1) if is_last else Place(batch.position, number + 1)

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
            raise _refusal(response)


def _cause(error: Exception) -> str:
    """The error's own text may quote the URL or the answer, and either may hold a secret."""
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return "its certificate is not trusted; SSL_CERT_FILE names other authorities"
    if isinstance(error, httpx.ConnectError):
        return "cannot connect to its URL"
    return f"the request failed with {type(error).__name__}"


def _refusal(response: httpx.Response) -> TargetError:
    status, asked = response.status_code, response.headers.get("retry-after", "")
    advice = "; redirects are not followed, so configure the new URL" if 300 <= status < 400 else ""
    wait = min(float(asked), _LONGEST_RETRY_AFTER) if asked.isascii() and asked.isdigit() else 0
    return TargetError(f"it answered with status {status}{advice}", wait)
