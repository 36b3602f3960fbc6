"""Events: from JSON or Python objects to validated columns."""

from fyke.events.batch import EventBatch
from fyke.events.columns import NO_TIME

__all__ = ["NO_TIME", "EventBatch"]
