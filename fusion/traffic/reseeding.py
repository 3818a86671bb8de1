"""Moving a share of the particles to where sensors, against the whole ensemble, say that the traffic is."""

from typing import NamedTuple

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import SPEED

_SHARE = 0.25  # of the particles; the next reports decide between them and the rest
_QUEUED_SPEED = 0.7  # of the free speed, below which a report tells of a queue
_QUEUED_DENSITY = 1.2  # and of the critical density, above which it does
_SAME_QUEUE_LINKS = 3  # reports this close tell of one queue
_NECK_LINKS = 3  # its head is at most this far past the last of them, and more often near
_WITH_NECK = 0.8  # the share of the new queues that a loss of capacity holds in place
_SPACE_SPREAD = 0.5  # of the empty space in a new queue, either way
_CLEARED_ABOVE, _CLEARED_BELOW = 1, 2  # links around a report of free flow
_LEAST_CLEARED = 0.6  # of the critical density


class Links(NamedTuple):
    """Each link's diagram. `critical` and `jam` are in vehicles."""

    free_speed: Array
    wave_speed: Array
    length_m: Array
    critical: Array
    jam: Array


def reseed(
    vehicles: Array, capacity: Array, links: Links, quantity: str, sites: Array, values: Array, draws: Array
) -> None:
    """`vehicles` and `capacity` are `[tiles, links, TILE]`, and `draws` are four uniforms for each particle."""
    luck, size, reach, necked = draws.swapaxes(0, 1)
    chosen, (fill, queued) = luck < _SHARE, _claims(links, quantity, sites, values)
    for site in sites[~queued]:
        _clear(vehicles, capacity, links, site, chosen, size)
    sites, fill = sites[queued], fill[queued]
    queues = np.split(np.arange(len(sites)), np.flatnonzero(np.diff(sites) > _SAME_QUEUE_LINKS) + 1)
    for queue in queues if len(sites) else ():
        space = (1 - float(np.median(fill[queue]))) * (1 + _SPACE_SPREAD * (2 * size - 1))
        neck = np.minimum(sites[queue[-1]] + 1 + (_NECK_LINKS * reach**2).astype(int), len(links.jam) - 1)
        for link in range(sites[queue[0]], min(sites[queue[-1]] + _NECK_LINKS + 1, len(links.jam))):
            np.copyto(vehicles[:, link], np.maximum(1 - space, 0) * links.jam[link], where=chosen & (link < neck))
            flow = space * links.jam[link] / (links.jam[link] - links.critical[link])  # as a share of the capacity
            np.copyto(capacity[:, link], np.minimum(flow, 1), where=chosen & (link == neck) & (necked < _WITH_NECK))


def _claims(links: Links, quantity: str, sites: Array, values: Array) -> tuple[Array, Array]:
    """The share of the jam density that each report stands for, and whether that is a queue."""
    if quantity == SPEED:
        wave = links.wave_speed[sites]
        return wave / (np.maximum(values, 0) + wave), values < _QUEUED_SPEED * links.free_speed[sites]
    vehicles = values / 1000 * links.length_m[sites]
    return np.clip(vehicles / links.jam[sites], 0, 1), vehicles > _QUEUED_DENSITY * links.critical[sites]


def _clear(vehicles: Array, capacity: Array, links: Links, site: int, chosen: Array, size: Array) -> None:
    near = slice(max(site - _CLEARED_ABOVE, 0), site + _CLEARED_BELOW + 1)
    most_vehicles = (_LEAST_CLEARED + (1 - _LEAST_CLEARED) * size[:, None]) * links.critical[near, None]
    np.copyto(vehicles[:, near], np.minimum(vehicles[:, near], most_vehicles), where=chosen[:, None])
    np.copyto(capacity[:, near], np.maximum(capacity[:, near], 1), where=chosen[:, None])
