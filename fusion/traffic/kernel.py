"""The link-node cell transmission model on tiles. `tests/fusion/traffic/twin.py` says the same in plain NumPy.

A tile's rows are: vehicles on each link; each entry's queue; the AR(1) noise of each entry and exit (the "inputs");
and, if the diagram varies by particle, each link's capacity factor and then its free-speed factor.
`factors` is the first of those rows, or None; numba compiles each case on its own.
`junctions` are as `junctions.py` says, or None for one road.
Flows are in vehicles a step. All the steps of a call run on one tile while it is in cache.
`drawn[2 x inputs, TILE]` is scratch space.
"""

from typing import Any

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper, kernel
from roadfuse.fusion.numerics.simd import PARTS, filled, least, load, most, multiply_add, store, where_less
from roadfuse.fusion.numerics.streams import Stream, extend, normal
from roadfuse.fusion.traffic.junctions import cross_junction
from roadfuse.fusion.traffic.link_flows import (
    ENDS_AT,
    ENTRY,
    EXIT,
    FREE,
    HEAD,
    HIGH,
    KEEP,
    KICK,
    LOW,
    MEAN,
    RAMP_CAPACITY,
    SPREAD,
    TO_M_S,
    TO_VEH_H,
    TO_VEH_KM,
    diagram_of,
    get,
    put,
    room_of,
    send_of,
)

_DEMAND_STREAM = int(Stream.DEMAND)
_TINY = 1e-20


@helper
def _node_flows(tile: Any, node: Any, part: int, merges: bool, diverges: bool) -> Any:
    """At the head of one link: the outflow of the link above, this link's inflow, and its ramp's queue then."""
    state, base, count, queues, factors, drawn = tile
    link, here, above, entry, exit_, ramp_capacity = node
    send = send_of(state, base + link - 1, part, above, factors, count)
    room = room_of(state, base + link, part, here, factors)
    if merges:
        queue = get(state, queues + entry, part) + get(drawn, entry, part)
        ramp = least(queue, ramp_capacity)
        wanted = ramp + (send * get(drawn, exit_, part) if diverges else send)
        scale = least(most(room, _TINY) / wanted, 1.0)
        return send * scale, wanted * scale, queue - ramp * scale
    if diverges:
        outflow = least(most(room, _TINY) * get(drawn, len(drawn) // 2 + exit_, part), send)
        return outflow, outflow * get(drawn, exit_, part), outflow
    outflow = least(send, room)
    return outflow, outflow, outflow


@helper
def _node(tile: Any, node: Any, part: int, leaving: Any, merges: bool, diverges: bool) -> Any:
    """Move the vehicles of one link, whose own outflow is `leaving`. Returns the outflow of the link above."""
    state, base, _, queues, _, _ = tile
    outflow, gain, queue = _node_flows(tile, node, part, merges, diverges)
    if merges:
        put(state, queues + node[3], part, queue)
    put(state, base + node[0], part, get(state, base + node[0], part) - leaving + gain)
    return outflow


@helper
def _in_parts(tile: Any, node: Any, leaving: Any, merges: bool, diverges: bool) -> Any:
    """Written out, so that the four carried flows stay in registers."""
    return (
        _node(tile, node, 0, leaving[0], merges, diverges),
        _node(tile, node, 1, leaving[1], merges, diverges),
        _node(tile, node, 2, leaving[2], merges, diverges),
        _node(tile, node, 3, leaving[3], merges, diverges),
    )


@helper
def _outflow(crossing: Array, link: int) -> Any:
    return get(crossing, link, 0), get(crossing, link, 1), get(crossing, link, 2), get(crossing, link, 3)


@helper
def _past_junction(tile: Any, crossing: Array, link: int, leaving: Any) -> None:
    state, base, count, _, _, _ = tile
    for part, outflow in enumerate(leaving):
        put(state, base + link, part, get(state, base + link, part) - outflow + get(crossing, count + link, part))


@helper
def _step(tile: Any, links: Array, nodes: Array, junctions: Any) -> None:
    """One pass up the links."""
    state, base, count, queues, factors, drawn = tile
    last, above = base + count - 1, diagram_of(links, count - 1)
    leaving = (
        send_of(state, last, 0, above, factors, count),
        send_of(state, last, 1, above, factors, count),
        send_of(state, last, 2, above, factors, count),
        send_of(state, last, 3, above, factors, count),
    )
    if junctions is not None:
        for junction in range(len(junctions[0])):
            cross_junction(tile, links, nodes, junctions, junction)
        leaving = _outflow(junctions[-1], count - 1)
    for link in range(count - 1, 0, -1):
        here, above = above, diagram_of(links, link - 1)
        entry, exit_ = nodes[link, ENTRY], nodes[link, EXIT]
        node = link, here, above, entry, exit_, links[link, RAMP_CAPACITY]
        if junctions is not None:  # noqa: SIM102 (numba drops a test for None only where it stands alone)
            if nodes[link, HEAD]:
                _past_junction(tile, junctions[-1], link, leaving)
                leaving = _outflow(junctions[-1], link - 1)
                continue
        if entry < 0 and exit_ < 0:
            leaving = _in_parts(tile, node, leaving, False, False)
        elif entry < 0:
            leaving = _in_parts(tile, node, leaving, False, True)
        elif exit_ < 0:
            leaving = _in_parts(tile, node, leaving, True, False)
        else:
            leaving = _in_parts(tile, node, leaving, True, True)
    if junctions is not None:
        _past_junction(tile, junctions[-1], 0, leaving)
        return
    for part, outflow in enumerate(leaving):
        queue = get(state, queues, part) + get(drawn, 0, part)
        gain = least(least(queue, links[0, RAMP_CAPACITY]), most(room_of(state, base, part, above, factors), 0.0))
        put(state, queues, part, queue - gain)
        put(state, base, part, get(state, base, part) - outflow + gain)


@helper
def _draw_input(state: Array, noise: int, table: Array, period: int, entries: int, drawn: Array, i: int) -> None:
    """An entry's demand, or the share that stays on at an exit; in the second half of `drawn`, that share's inverse."""
    value = multiply_add(load(state, noise + i), table[period, i, SPREAD], table[period, i, MEAN])
    value = least(most(value, table[period, i, LOW]), table[period, i, HIGH])
    if i < entries:
        store(drawn, i, value)
    else:
        store(drawn, i, 1.0 - value)
        store(drawn, table.shape[1] + i, 1.0 / (1.0 - value))


@helper
def _draw_at(drawing: Any, node: Array) -> None:
    state, noise, table, period, entries, drawn = drawing
    for kind in range(ENTRY, EXIT + 1):
        if node[kind] >= 0:
            _draw_input(state, noise, table, period, entries, drawn, node[kind])


@helper
def _period(starts: Array, step: int) -> int:
    """By bisection: numba's own takes most of a second to compile."""
    low, high = 0, len(starts)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if starts[middle] <= step else (low, middle)
    return low


@kernel
def advance(
    state: Array,
    links: Array,
    nodes: Array,
    entries: int,
    inputs: Array,
    period_starts: Array,
    factors: Any,
    junctions: Any,
    first: int,
    stop: int,
    noise_steps: int,
    seed: int,
    first_tile: int,
    numbers: Array,
    drawn: Array,
) -> None:
    """Run steps `first` to `stop`. The noise moves after every `noise_steps` steps, or never if that is 0.
    `numbers` are the inputs' own, which choose their random draws.
    """
    first_period = _period(period_starts, first)
    for tile in range(len(state)):
        base = tile * state.shape[1]
        queues = base + len(links)
        noise = queues + entries
        period = first_period
        for step in range(first, stop):
            stale = step == first
            while period + 1 < len(period_starts) and period_starts[period + 1] <= step:
                period, stale = period + 1, True
            if noise_steps > 0 and step % noise_steps == 0:
                key, stale = extend(extend(seed, _DEMAND_STREAM), step), True
                for i in range(inputs.shape[1]):
                    kick = normal(extend(key, numbers[i]), first_tile + tile) * inputs[period, i, KICK]
                    store(state, noise + i, multiply_add(load(state, noise + i), inputs[period, i, KEEP], kick))
            for i in range(inputs.shape[1] if stale else 0):
                _draw_input(state, noise, inputs, period, entries, drawn, i)
            _step((state, base, len(links), queues, factors, drawn), links, nodes, junctions)


@helper
def _cross_end(tile: Any, links: Array, nodes: Array, junctions: Any, link: int, drawing: Any) -> Any:
    """The outflow of a link that ends at a junction, or at a cut."""
    spans, members, _, crossing = junctions
    junction = nodes[link, ENDS_AT]
    if junction >= 0:
        for at in range(spans[junction, 1], spans[junction, 2]):
            _draw_at(drawing, nodes[members[at]])
        cross_junction(tile, links, nodes, junctions, junction)
    return load(crossing, link)


@helper
def _find_outflow(tile: Any, links: Array, nodes: Array, link: int, drawing: Any, out: Array, row: int) -> None:
    """Write what a link that ends at no junction would lose in the next step."""
    state, base, count, _, factors, _ = tile
    own = diagram_of(links, link)
    if link + 1 == count:
        for part in range(PARTS):
            put(out, row, part, send_of(state, base + link, part, own, factors, count))
        return
    _draw_at(drawing, nodes[link + 1])
    entry, exit_ = nodes[link + 1, ENTRY], nodes[link + 1, EXIT]
    node = link + 1, diagram_of(links, link + 1), own, entry, exit_, links[link + 1, RAMP_CAPACITY]
    for part in range(PARTS):
        put(out, row, part, _node_flows(tile, node, part, entry >= 0, exit_ >= 0)[0])


@kernel
def observe(
    state: Array,
    links: Array,
    nodes: Array,
    entries: int,
    inputs: Array,
    period_starts: Array,
    factors: Any,
    junctions: Any,
    step: int,
    sites: Array,
    out: Array,
    drawn: Array,
) -> None:
    """Write density, flow and speed after `step` steps as the first three of `out[tiles, :, sites, TILE]`."""
    count, period = len(links), _period(period_starts, step - 1 if step else 0)
    for number in range(len(state)):
        base = number * state.shape[1]
        tile = state, base, count, base + count, factors, drawn
        drawing = state, base + count + entries, inputs, period, entries, drawn
        for at in range(len(sites)):
            link, row, found = sites[at], number * out.shape[1] * len(sites) + at, False
            if junctions is not None:  # noqa: SIM102
                if link + 1 == count or nodes[link + 1, HEAD]:
                    store(out, row, _cross_end(tile, links, nodes, junctions, link, drawing))
                    found = True
            if not found:
                _find_outflow(tile, links, nodes, link, drawing, out, row)
            vehicles, outflow = load(state, base + link), most(load(out, row), 0.0)
            free = filled(links[link, FREE])
            if factors is not None:
                free = least(free * load(state, base + factors + count + link), 1.0)
            # Speed is outflow over density, and exactly the free speed where nothing holds the link back.
            share = where_less(outflow + _TINY, free * vehicles * 0.999999, outflow / vehicles, free)
            store(out, row, vehicles * links[link, TO_VEH_KM])
            store(out, row + len(sites), outflow * links[link, TO_VEH_H])
            store(out, row + 2 * len(sites), share * links[link, TO_M_S])
