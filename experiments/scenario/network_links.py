"""The columns of `links.csv` that make a network, and the checks that its tables fit together."""

from pathlib import Path

import numpy as np

from roadfuse.experiments.scenario.number_tables import Columns, require
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.network import ROAD_SPACING_M, Network

NAMES = ("road", "from_node", "to_node")
PLACES = ("x_m", "y_m", "to_x_m", "to_y_m")  # optional, for the map


def network_of(links: Columns) -> Network | None:
    if "road" not in links:
        return None
    road = np.cumsum(np.append(False, links["road"][1:] != links["road"][:-1]))
    nodes = np.unique(np.concatenate([links["from_node"], links["to_node"]]).astype(str), return_inverse=True)[1]
    names = tuple(map(str, links["road"][np.unique(road, return_index=True)[1]]))
    return Network(names, road, *nodes.reshape(2, -1))


def checked_network(path: Path, lines: Array, links: Columns) -> Network | None:
    """A table that lacks the nodes is of one road, and any column `road` in it is the user's own."""
    if not links.keys() >= set(NAMES[1:]):
        return None
    if not (network := network_of(links)):
        raise InputError(f"{path}: it has nodes, so it is a network. Add a column `road` with each link's road.")
    for name in NAMES:
        require(path, lines, name, links[name], links[name] != "", "Give a name.")
    first_of_name = {name: number for number, name in reversed(list(enumerate(network.names)))}
    together = np.array([first_of_name[name] for name in network.names])[network.road] == network.road
    require(path, lines, "road", links["road"], together, "Number each road's links one after another.")
    follows = (np.diff(network.road, prepend=-1) > 0) | (network.from_node == np.roll(network.to_node, 1))
    require(path, lines, "from_node", links["from_node"], follows, "Give the to_node of its road's link before.")
    short = np.bincount(network.road, links["length_m"])[network.road] < ROAD_SPACING_M / 4
    require(path, lines, "road", links["road"], short, f"Cut it into roads of under {ROAD_SPACING_M / 4000:.0f} km.")
    return network


def check_profiles(
    network: Network, path: Path, entries: list[int], splits_path: Path | None, exits: list[int]
) -> None:
    """`path` is that of the demands."""
    for link in np.setdiff1d(network.sources, entries):
        raise InputError(f"{path}: there is no column link_{link}. No link leads to that one, so add its demand.")
    for link in np.setdiff1d(np.intersect1d(entries, np.flatnonzero(network.heads)), network.sources):
        raise InputError(
            f"{path}, column link_{link}: that link starts at a junction. Put the on-ramp on the next one."
        )
    for ins, outs in network.junctions:
        if (given := np.intersect1d(outs, exits)).size and (len(given) == len(outs) or not len(ins)):
            raise InputError(
                f"{splits_path}, column link_{given[0]}: that link starts at a junction or an open end, where one link "
                "must have no split and take the rest. Remove a column, or put the off-ramp on the next link."
            )
