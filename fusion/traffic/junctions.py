"""The node model at a network's junctions (Tampère and others, 2011), for one tile.

All traffic at a node splits in the same shares, first in first out, so the tightest way out limits the whole node. The
ways in share that room by their capacities, and what one does not need goes to the others.

`junctions` are `spans[nodes, 3]`, `members`, `weights` and `crossing`. A node's links in are `members[first:middle]`,
and its links out `members[middle:stop]`. A link out with no split of its own takes its weight of what the others leave.
`crossing[2 x links, TILE]` gets each link's flow into its node, and then each link's flow out of its node.
"""

from typing import Any

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper
from roadfuse.fusion.numerics.simd import PARTS, lane_min, least, most, where_less
from roadfuse.fusion.traffic.link_flows import (
    CAPACITY,
    ENTRY,
    EXIT,
    RAMP_CAPACITY,
    diagram_of,
    get,
    put,
    room_of,
    send_of,
)

_NONE, _ENDLESS = 1e-9, 1e9


@helper
def cross_junction(tile: Any, links: Array, nodes: Array, junctions: Any, node: int) -> None:
    """Fill its links' rows of `crossing`. At an open end that nothing leads to, that also empties the queue."""
    spans, members, weights, crossing = junctions
    first, middle, stop, count = spans[node, 0], spans[node, 1], spans[node, 2], tile[2]
    for part in range(PARTS):
        if first == middle:
            for at in range(middle, stop):
                put(crossing, count + members[at], part, _entering(tile, links, nodes, members[at], part))
            continue
        room = _diverge(tile, links, nodes, members, weights, middle, stop, part, crossing)
        passing = _merge(tile, links, members, first, middle, part, room, crossing)
        for at in range(middle, stop):
            put(crossing, count + members[at], part, get(crossing, count + members[at], part) * passing)


@helper
def _entering(tile: Any, links: Array, nodes: Array, link: int, part: int) -> Any:
    """From the queue at a link that nothing leads to."""
    state, base, _, queues, factors, drawn = tile
    entry = nodes[link, ENTRY]
    queue = get(state, queues + entry, part) + get(drawn, entry, part)
    room = most(room_of(state, base + link, part, diagram_of(links, link), factors), 0.0)
    gain = least(least(queue, links[link, RAMP_CAPACITY]), room)
    put(state, queues + entry, part, queue - gain)
    return gain


@helper
def _diverge(
    tile: Any,
    links: Array,
    nodes: Array,
    members: Array,
    weights: Array,
    first: int,
    stop: int,
    part: int,
    crossing: Array,
) -> Any:
    """Writes each link's share. Returns the most that can pass: the least of room over share."""
    state, base, count, _, factors, drawn = tile
    given = get(state, base, part) * 0.0
    if stop - first == 1:
        put(crossing, count + members[first], part, given + 1.0)
        return most(room_of(state, base + members[first], part, diagram_of(links, members[first]), factors), 0.0)
    room = given + _ENDLESS
    for at in range(first, stop):
        if nodes[members[at], EXIT] >= 0:
            given = given + (1.0 - get(drawn, nodes[members[at], EXIT], part))
    for at in range(first, stop):
        link, share = members[at], most(1.0 - given, 0.0) * weights[at]
        if nodes[link, EXIT] >= 0:
            share = (1.0 - get(drawn, nodes[link, EXIT], part)) / most(given, 1.0)
        put(crossing, count + link, part, share)
        own = most(room_of(state, base + link, part, diagram_of(links, link), factors), 0.0)
        room = least(room, where_less(share, _NONE, _ENDLESS, own / most(share, _NONE)))
    return room


@helper
def _merge(
    tile: Any, links: Array, members: Array, first: int, stop: int, part: int, room: Any, crossing: Array
) -> Any:
    """Each link sends min(S, level Q), at the level that fills the room. Writes those flows, and returns their sum."""
    state, base, count, _, factors, _ = tile
    level = passing = wanted = room * 0.0
    for at in range(first, stop):
        send = send_of(state, base + members[at], part, diagram_of(links, members[at]), factors, count)
        put(crossing, members[at], part, least(send, room))
        wanted = wanted + least(send, room)
    if stop - first == 1 or lane_min(room - wanted) >= 0:
        return wanted
    for _round in range(first, stop):
        spare, held = room, passing
        for at in range(first, stop):
            send, capacity = get(crossing, members[at], part), links[members[at], CAPACITY]
            spare = spare - where_less(level * capacity, send, 0.0, send)
            held = held + where_less(level * capacity, send, capacity, 0.0)
        level = where_less(held, _NONE, level, most(spare, 0.0) / most(held, _NONE))
    for at in range(first, stop):
        flow = least(get(crossing, members[at], part), level * links[members[at], CAPACITY])
        put(crossing, members[at], part, flow)
        passing = passing + flow
    return passing
