"""Take a shard's queries on and off a replica, on its sequencer's thread.

Invariant: they are built at the very offset up to which the shard has given its outputs, so those
have no gap and no repeat.
"""

from fyke.runtime.query import Figures
from fyke_server.graph.state import reason_of
from fyke_server.hosts.cluster.outputs import Changes, Holding, Output, Standing
from fyke_server.hosts.cluster.state import ReplicaState
from fyke_server.storage.outbox import Route


def names_of(state: ReplicaState, shard: int) -> list[str]:
    return [name for name in state.queries.names() if state.placement.shard_of(name) == shard]


def was_idle(state: ReplicaState, shard: int, since: int) -> bool:
    """Whether a shard has had no query and no record for a sink since an offset."""
    return state.busy_at[shard] <= since and not names_of(state, shard)


def hold(state: ReplicaState, shard: int, holding: Holding) -> dict[int, Output]:
    """Build a shard's queries, which are as `holding` says at the state's offset."""
    state.held[shard] = Output()
    state.deadly |= holding.deadly
    kept: dict[str, list[Changes]] = {}
    for each in holding.changes:
        kept.setdefault(each.query_id, []).append(each)
    for name in names_of(state, shard):
        query_id = state.queries[name].query_id
        state.queries.bring_here(name, holding.floors.get(name, holding.floor))
        state.history.restore(((each.time, each.block) for each in kept.get(query_id, ())), name)
        standing = holding.standings[name]
        assert standing.query_id == query_id, "a standing is committed with its registration"
        if last := standing.suspension:
            state.queries.mark_suspended(last)
            state.history.suspend(name, last.reason, last.through)
        else:
            with state.working_on(name):
                _rebuild(state, name, standing)
    return state.take_outputs()


def release(state: ReplicaState, shard: int) -> Holding:
    """Its subscribers are told to go elsewhere."""
    names, history = names_of(state, shard), state.history
    feeds = set(map(history.feed, names))
    kept = [each for each in history.everything() if each.feed in feeds]
    holding = Holding(
        state.offset,
        {name: Standing.of(state, name) for name in names},
        [Changes(each.feed.query_id, each.time, each.block) for each in kept],
        floors={name: history.feed(name).floor for name in names},
        deadly=set(state.deadly),
    )
    for name in names:
        state.stop(name)
        state.sinks.let_go(name)
        state.queries.send_away(name)
    del state.held[shard]
    state.busy_at[shard] = state.offset
    return holding


def _rebuild(state: ReplicaState, name: str, standing: Standing) -> None:
    engine, graph = state.engine, state.settings.graph
    state.check_sinks(name)
    try:
        if not state.suspend_if_deadly(name):
            engine.install(name, state.built(name, state.queries[name].definition).registration)
            engine.set_figures(name, Figures(**standing.counts))
    except Exception as error:
        state.give_up(name, reason_of(error), engine.seq)
    routes = [Route(sink, name, standing.query_id, on, graph) for sink, on in standing.routes]
    state.sinks.take_up(engine, name, state.queries, routes)
    if state.sinks.routes_of(name) != standing.routes:
        state.touch(name)
