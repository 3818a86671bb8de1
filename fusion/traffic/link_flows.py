"""The columns of the kernel's tables, and what one link can send and take, for a part of a tile."""

from typing import Any

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper
from roadfuse.fusion.numerics.simd import PARTS, least, load_part, multiply_add, store_part

# Columns of `links`: vf dt / length, Q dt, w dt / length, J w dt, entry capacity dt, then factors to output units.
FREE, CAPACITY, WAVE, SPACE, RAMP_CAPACITY, TO_VEH_KM, TO_M_S, TO_VEH_H = range(8)
# Columns of `nodes`: the link's entry and exit among the inputs, or -1; whether it starts at a junction; and the
# junction that it ends at, or -1.
ENTRY, EXIT, HEAD, ENDS_AT = range(4)
# Columns of `inputs[period, input]`: the value is MEAN + SPREAD e within LOW and HIGH, and e' = KEEP e + KICK n.
MEAN, SPREAD, LOW, HIGH, KEEP, KICK = range(6)


@helper
def get(array: Array, row: int, part: int) -> Any:
    return load_part(array, row * PARTS + part)


@helper
def put(array: Array, row: int, part: int, value: Any) -> None:
    store_part(array, row * PARTS + part, value)


@helper
def diagram_of(links: Array, link: int) -> Any:
    """A link's constants as a tuple, which stays in registers where a read of the table would be repeated."""
    return links[link, FREE], links[link, CAPACITY], links[link, WAVE], links[link, SPACE]


@helper
def send_of(state: Array, row: int, part: int, diagram: Any, factors: Any, count: int) -> Any:
    """min(vf rho, Q). The link's capacity factor is `factors` rows on, unless that is None."""
    vehicles = get(state, row, part)
    if factors is not None:
        free = least(get(state, row + factors + count, part) * diagram[FREE], 1.0)
        return least(vehicles * free, get(state, row + factors, part) * diagram[CAPACITY])
    return least(vehicles * diagram[FREE], diagram[CAPACITY])


@helper
def room_of(state: Array, row: int, part: int, diagram: Any, factors: Any) -> Any:
    """min(w (J - rho), Q)."""
    space = multiply_add(get(state, row, part), -diagram[WAVE], diagram[SPACE])
    if factors is not None:
        return least(space, get(state, row + factors, part) * diagram[CAPACITY])
    return least(space, diagram[CAPACITY])
