"""How far apart the nodes of a pattern are."""

from fyke.language.plan import PatternEdge, Plan


def distances_from(start: int, edges: list[PatternEdge]) -> dict[int, int]:
    """The hops to each node that is connected to this one, whatever the arrows, nearest first."""
    hops, queue = {start: 0}, [start]
    for node in queue:
        for edge in edges:
            for near, far in ((edge.src, edge.dst), (edge.dst, edge.src)):
                if near == node and far not in hops:
                    hops[far] = hops[node] + 1
                    queue.append(far)
    return hops


def diameter(plan: Plan) -> int:
    """The most hops between two nodes of a connected pattern, whatever the arrows."""
    return max(max(distances_from(node, plan.edges).values()) for node in range(len(plan.nodes)))
