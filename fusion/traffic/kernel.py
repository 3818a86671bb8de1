"""The link-node cell transmission model on tiles. `tests/fusion/traffic/twin.py` says the same in plain NumPy.

A tile's rows are: vehicles on each link; each entry's queue; the AR(1) noise of each entry and exit (the "inputs");
and, if the diagram varies by particle, each link's capacity factor and then its free-speed factor.
`factors` is the first of those rows, or None; numba compiles each case on its own.
`junctions` are as `junctions.py` says, or None for one road.
Flows are in vehicles a step. All the steps of a call run on one tile while it is in cache.
`drawn[2 x inputs, TILE]` and `flows[links, TILE]` are scratch space.
"""

from typing import Any

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper, kernel
from roadfuse.fusion.numerics.simd import (
    filled,
    least,
    load,
    most,
    multiply_add,
    store,
    where_less,
)
from roadfuse.fusion.numerics.streams import Stream, extend, normal
from roadfuse.fusion.traffic.junctions import cross_junctions
from roadfuse.fusion.traffic.link_flows import (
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
    record,
    room_of,
    send_of,
    settle,
)

_DEMAND_STREAM = int(Stream.DEMAND)
_TINY = 1e-20


@helper
def _node(tile: Any, node: Any, part: int, leaving: Any, merges: bool, diverges: bool) -> Any:
    """The flows at the head of one link, whose own outflow is `leaving`. Returns the outflow of the link above."""
    state, base, count, queues, factors, drawn, flows = tile
    link, here, above, entry, exit_, ramp_capacity = node
    row = base + link
    send = send_of(state, row - 1, part, above, factors, count)
    room = room_of(state, row, part, here, factors)
    if merges:
        queue = get(state, queues + entry, part) + get(drawn, entry, part)
        ramp = least(queue, ramp_capacity)
        wanted = ramp + (send * get(drawn, exit_, part) if diverges else send)
        scale = least(most(room, _TINY) / wanted, 1.0)
        outflow, gain = send * scale, wanted * scale
        settle(state, queues + entry, part, queue - ramp * scale, flows)
    elif diverges:
        outflow = least(most(room, _TINY) * get(drawn, len(drawn) // 2 + exit_, part), send)
        gain = outflow * get(drawn, exit_, part)
    else:
        outflow = gain = least(send, room)
    settle(state, row, part, get(state, row, part) - leaving + gain, flows)
    record(flows, link, part, leaving)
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
    state, base, count, _, _, _, flows = tile
    for part, outflow in enumerate(leaving):
        settle(
            state, base + link, part, get(state, base + link, part) - outflow + get(crossing, count + link, part), flows
        )
        record(flows, link, part, outflow)


@helper
def _sweep(
    state: Array,
    base: int,
    links: Array,
    nodes: Array,
    drawn: Array,
    queues: int,
    factors: Any,
    flows: Any,
    junctions: Any,
) -> None:
    """One pass up the links: take a step if `flows` is None, or else write the outflows there and move nothing."""
    count = len(links)
    tile = state, base, count, queues, factors, drawn, flows
    last, above = base + count - 1, diagram_of(links, count - 1)
    leaving = (
        send_of(state, last, 0, above, factors, count),
        send_of(state, last, 1, above, factors, count),
        send_of(state, last, 2, above, factors, count),
        send_of(state, last, 3, above, factors, count),
    )
    if junctions is not None:
        cross_junctions(tile, links, nodes, junctions)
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
        settle(state, queues, part, queue - gain, flows)
        settle(state, base, part, get(state, base, part) - outflow + gain, flows)
        record(flows, 0, part, outflow)


@helper
def _draw_inputs(state: Array, noise: int, table: Array, period: int, entries: int, drawn: Array) -> None:
    """Each entry's demand and the share that stays on at each exit; in the second half, that share's inverse."""
    inputs = table.shape[1]
    for i in range(inputs):
        value = multiply_add(load(state, noise + i), table[period, i, SPREAD], table[period, i, MEAN])
        value = least(most(value, table[period, i, LOW]), table[period, i, HIGH])
        if i < entries:
            store(drawn, i, value)
        else:
            store(drawn, i, 1.0 - value)
            store(drawn, inputs + i, 1.0 / (1.0 - value))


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
    drawn: Array,
) -> None:
    """Run steps `first` to `stop`. The noise moves after every `noise_steps` steps, or never if that is 0."""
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
                    kick = normal(extend(key, i), first_tile + tile) * inputs[period, i, KICK]
                    store(state, noise + i, multiply_add(load(state, noise + i), inputs[period, i, KEEP], kick))
            if stale:
                _draw_inputs(state, noise, inputs, period, entries, drawn)
            _sweep(state, base, links, nodes, drawn, queues, factors, None, junctions)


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
    out: Array,
    drawn: Array,
    flows: Array,
) -> None:
    """Write density, flow and speed after `step` steps as the first three of `out[tiles, :, links, TILE]`."""
    count = len(links)
    period = _period(period_starts, step - 1 if step else 0)
    for tile in range(len(state)):
        base = tile * state.shape[1]
        _draw_inputs(state, base + count + entries, inputs, period, entries, drawn)
        _sweep(state, base, links, nodes, drawn, base + count, factors, flows, junctions)
        for link in range(count):
            vehicles, outflow = load(state, base + link), most(load(flows, link), 0.0)
            free = filled(links[link, FREE])
            if factors is not None:
                free = least(free * load(state, base + factors + count + link), 1.0)
            # Speed is outflow over density, and exactly the free speed where nothing holds the link back.
            share = where_less(outflow + _TINY, free * vehicles * 0.999999, outflow / vehicles, free)
            row = tile * out.shape[1] * count + link
            store(out, row, vehicles * links[link, TO_VEH_KM])
            store(out, row + count, outflow * links[link, TO_VEH_H])
            store(out, row + 2 * count, share * links[link, TO_M_S])
