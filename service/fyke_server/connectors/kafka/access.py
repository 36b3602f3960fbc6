"""How to reach the brokers and log in, and what to tell the operator when that fails."""

import asyncio
import logging
import ssl
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Coroutine
from contextlib import asynccontextmanager
from typing import Any, Self

from aiokafka import AIOKafkaClient, errors
from aiokafka.conn import collect_hosts, create_conn

from fyke_server.config.settings import Settings
from fyke_server.errors import ServeError

DEADLINE_SECONDS = 5  # A broker answers most calls from memory, so one this slow is in trouble.

_LOGIN_ERRORS = (
    errors.AuthenticationFailedError,
    errors.SaslAuthenticationFailed,
    errors.UnsupportedSaslMechanismError,
    errors.IllegalSaslStateError,
)


class BrokerError(Exception):
    """A call failed. A new connection may do better."""


class Access:
    """The brokers' address and the credentials, which all kinds of client share."""

    def __init__(self, settings: Settings) -> None:
        # aiokafka logs each retry, ten times a second. fyke reports each change of state instead.
        logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
        logging.getLogger("asyncio").addFilter(_is_worth_logging)
        self.brokers = settings.kafka or ""
        self.guessed_batch_bytes: dict[str, int] = {}  # By topic. It outlasts each producer.
        files = settings.kafka_ca, settings.kafka_cert, settings.kafka_key
        has_tls = settings.kafka_tls or any(files)
        protocol = "SSL" if has_tls else "PLAINTEXT"
        self._security: dict[str, Any] = {
            "client_id": "fyke",
            "security_protocol": f"SASL_{protocol}" if settings.kafka_sasl else protocol,
            "ssl_context": _tls_context(settings) if has_tls else None,
            "sasl_mechanism": (settings.kafka_sasl or "plain").upper(),
            "sasl_plain_username": settings.kafka_user,
            "sasl_plain_password": settings.kafka_password,
        }
        self.options = {"bootstrap_servers": self.brokers, **self._security}  # For any client.

    async def start(self, starting: Awaitable[object]) -> None:
        """Wait for a client to connect. If it fails, find the cause with a bare connection."""
        try:
            async with self.calling():
                await starting
        except BrokerError:
            host, port, _ = collect_hosts(self.brokers, randomize=False)[0]
            async with self.calling():
                (await create_conn(host, port, **self._security)).close()
            raise

    @asynccontextmanager
    async def calling(
        self, client: AIOKafkaClient | None = None, seconds: float | None = DEADLINE_SECONDS
    ) -> AsyncIterator[None]:
        """Give a call a deadline, and turn any failure into a `BrokerError` that explains it."""
        unreachable = f"cannot reach Kafka at {self.brokers}"
        try:
            async with asyncio.timeout(seconds):
                yield
        except TimeoutError as error:
            raise BrokerError(f"{unreachable}: no answer in {seconds} s") from error
        except errors.NodeNotReadyError as error:
            known = client.cluster.brokers() if client else ()
            advertised = ", ".join(f"{broker.host}:{broker.port}" for broker in known)
            where = f", which advertises {advertised}" if advertised else ""
            raise BrokerError(f"{unreachable}{where}") from error
        except _LOGIN_ERRORS as error:
            raise BrokerError(
                f"Kafka at {self.brokers} refused the login; "
                "check --kafka-sasl, --kafka-user and FYKE_KAFKA_PASSWORD"
            ) from error
        except ssl.SSLCertVerificationError as error:
            raise BrokerError(
                f"the certificate of Kafka at {self.brokers} is not trusted "
                f"({error.verify_message}); --kafka-ca names its authority"
            ) from error
        except (errors.KafkaConnectionError, OSError) as error:
            if isinstance(error, ConnectionRefusedError):
                raise BrokerError(unreachable) from error
            raise BrokerError(
                f"{unreachable}: it is down, or wants other --kafka-tls and --kafka-sasl settings"
            ) from error
        except errors.KafkaError as error:
            raise BrokerError(f"Kafka at {self.brokers} failed: {error}") from error


class Client(ABC):
    """A client connects when its block is entered. If that fails, it is closed at once."""

    async def __aenter__(self) -> Self:
        try:
            await self._start()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    @abstractmethod
    async def _start(self) -> None: ...

    @abstractmethod
    async def __aexit__(self, *_: object) -> None: ...

    async def _close(self, *closing: Coroutine[Any, Any, object]) -> None:
        """Close each connection in its own task, since one that retries raises CancelledError."""
        tasks = [asyncio.create_task(coroutine) for coroutine in closing]
        for task in (await asyncio.wait(tasks, timeout=1))[0]:
            task.cancelled() or task.exception()  # The client is gone, so its error is of no use.


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """aiokafka also sets each error that it raises on internal futures, which nobody awaits."""
    is_of_kafka = record.exc_info and isinstance(record.exc_info[1], errors.KafkaError)
    return not (is_of_kafka and record.getMessage().startswith("Future exception was never"))


def _tls_context(settings: Settings) -> ssl.SSLContext:
    flag = "--kafka-ca"
    try:
        context = ssl.create_default_context(cafile=settings.kafka_ca)
        if settings.kafka_cert:
            flag = "--kafka-cert and --kafka-key"
            context.load_cert_chain(settings.kafka_cert, settings.kafka_key, password="")
    except OSError as error:
        raise ServeError(f"cannot read {flag} as unencrypted PEM: {error.strerror}") from None
    return context
