"""Keep aiokafka from logging what fyke reports in its own words."""

import logging

from aiokafka.errors import KafkaError


def quieten() -> None:
    # It logs each retry, ten times a second. Its callers report each change of their state.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    logging.getLogger("asyncio").addFilter(_is_news)


def _is_news(record: logging.LogRecord) -> bool:
    """aiokafka also gives a failure that it raises to futures of its own, which nobody awaits."""
    is_unheard = record.getMessage().startswith("Future exception was never retrieved")
    return not (is_unheard and record.exc_info and isinstance(record.exc_info[1], KafkaError))
