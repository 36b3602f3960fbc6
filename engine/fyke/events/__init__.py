"""Check events, given as JSON or Python objects, and index their fields for the store."""

from fyke.events.batch import EventBatch
from fyke.events.columns import NO_TIME

__all__ = ["NO_TIME", "EventBatch"]
