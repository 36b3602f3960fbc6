"""Run a flow's source: its matcher, the shape of its rows, and a join's look-ups."""

from collections.abc import Callable
from typing import cast

from fyke.flow import demand
from fyke.flow.deltas import Deltas
from fyke.flow.shaping import shape_matches, shaper_for
from fyke.language.plan.physical import SourceStage
from fyke.matchers import Context
from fyke.matchers.base import LooksUp
from fyke.matchers.driver import Driver
from fyke.views.look_ups import demand_at_once
from fyke.views.matches import LIST, Matches


class Matching:
    def __init__(self, source: SourceStage, context: Context, driver: Driver | None = None) -> None:
        """`driver`, if given, has a matcher for the source's plan that is built already."""
        plan, self._store = source.plan, context.store
        self.driver = driver or Driver(plan, context._replace(weighs=True))
        self.shaper = shaper_for(source.shape, context.vocabulary, match=plan.match)
        self._look_ups, self._demand = self.driver.matches.look_ups, None
        if source.demand and not source.demand.is_exact:
            self._demand, names = (
                demand.Demand(most_idle=demand.MOST_IDLE),
                [v.name for v in plan.match],
            )
            for name, part in source.demand.places.items():
                self._demand.parts.push(part)
                self._demand.places.push(names.index(name))

    def take_keys(self, rows: Deltas) -> None:
        """Take some of the rows of the join's left side, before the walk that they belong to."""
        if self._demand is None:
            demand.take_exact_keys(self._store, rows, self._look_ups)
        else:
            demand.take_keys(self._demand, self._store, rows, self._look_ups)

    def build(self, stamp: int) -> bool:
        if self._look_ups.length:
            view = cast(LooksUp, self.driver.matcher).view
            demand_at_once(view.program.demanded, self._look_ups)
        return self.driver.build(stamp)

    def begin_walk(self, start: int) -> None:
        self._look_ups.truncate(0)
        self.driver.matches.looked_up = 0
        if self._demand is not None:
            demand.begin_walk(self._demand, start, self._look_ups)

    def walk(
        self, start: int, stop: int, touched: int, take: Callable[[Matches, bool], None]
    ) -> None:
        if self._demand is None and self._look_ups.length > 1:
            look_ups = self._look_ups.array()
            look_ups[:] = look_ups[look_ups["stamp"].argsort(kind="stable")]
        if self.driver.matcher.change_mask & touched or self._look_ups.length:
            self.driver.advance(start, stop, LIST, take)

    def count_matches(self, matches: Matches) -> None:
        if self._demand is not None:
            demand.count_matches(self._demand, matches)

    def shape(self, matches: Matches, out: Deltas) -> bool:
        return shape_matches(self.shaper, self._store, matches, out)

    def memory_bytes(self) -> int:
        """The bytes held beside the matcher's."""
        states = self.shaper, self._look_ups, self._demand
        return sum(state.memory_bytes() for state in states if state is not None)
