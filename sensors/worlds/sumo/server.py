"""The program that runs one SUMO simulation and answers each request with its vehicles.

It is a process of its own, since libsumo holds only one simulation in a process and brings an Arrow library that
clashes with pyarrow's. So it imports nothing of roadfuse. Requests and answers are pickles on its standard input and
output. If roadfuse is killed, its input closes: it then removes the folder that is its argument, and ends.
"""

import contextlib
import itertools
import os
import pickle
import shutil
import sys
from collections import defaultdict
from typing import Any

import numpy as np

_WITHIN_M = 1e-3
_LONGEST_GAP_S, _SPACING_M = 10.0, 7.0  # the spacing is that of cars at a standstill
_OWN_SPEED = -1  # gives the choice of speed back to the driver


class _Stepper:
    """`edges` are those that lie on links, with where each begins and ends on the axis. `starts_m` are the links'."""

    def __init__(self, sumo: Any, arguments: list[str], edges: dict[str, tuple[float, float]], starts_m: Any) -> None:
        sumo.start(["sumo", *arguments])
        self._sumo, self._starts_m, places = sumo, starts_m, {}
        for edge, (from_m, to_m) in edges.items():
            for lane in (f"{edge}_{index}" for index in range(sumo.edge.getLaneNumber(edge))):
                places[lane] = from_m, (to_m - from_m - _WITHIN_M) / sumo.lane.getLength(lane)
                for crossing in filter(None, (link[4] for link in sumo.lane.getLinks(lane))):
                    places[crossing] = to_m - _WITHIN_M, 0.0  # a vehicle inside a junction counts as at the edge's end
        self._lanes, (self._from_m, self._scale) = list(places), np.array(list(places.values())).T
        self._numbers: dict[str, int] = defaultdict(itertools.count().__next__)
        self._added_s = np.zeros(0)  # by vehicle number: how much its time gap has been lengthened

    def step(self, until_s: float, added_s: np.ndarray) -> tuple[np.ndarray, ...]:
        """Run until then, and lengthen each driver's time gap by the `added_s` of the link that it is on.

        Returns each vehicle's number, link, offset on the link and speed.
        """
        self._sumo.simulationStep(until_s)
        vehicle, by_lane = self._sumo.vehicle, list(map(self._sumo.lane.getLastStepVehicleIDs, self._lanes))
        names, lane = list(itertools.chain(*by_lane)), np.repeat(np.arange(len(by_lane)), list(map(len, by_lane)))
        number = np.fromiter(map(self._numbers.__getitem__, names), np.int64)
        position_m = self._from_m[lane] + self._scale[lane] * np.fromiter(map(vehicle.getLanePosition, names), float)
        link = self._starts_m.searchsorted(position_m, "right") - 1
        if len(self._added_s) < len(self._numbers):
            self._added_s = np.append(self._added_s, np.zeros(len(self._numbers)))
        before_s, self._added_s[number] = self._added_s[number], added_s[link]
        for row in np.flatnonzero(before_s != added_s[link]).tolist():
            self._lengthen(names[row], before_s.item(row), added_s.item(link[row]))
        return number, link, position_m - self._starts_m[link], np.fromiter(map(vehicle.getSpeed, names), float)

    def _lengthen(self, name: str, before_s: float, added_s: float) -> None:
        """A driver does not see far enough to keep a very long gap, and crawls instead, which lets as few pass."""
        vehicle = self._sumo.vehicle
        vehicle.setTau(name, vehicle.getTau(name) + min(added_s, _LONGEST_GAP_S) - min(before_s, _LONGEST_GAP_S))
        if max(before_s, added_s) > _LONGEST_GAP_S:
            vehicle.setSpeed(name, _SPACING_M / (added_s - _LONGEST_GAP_S) if added_s > _LONGEST_GAP_S else _OWN_SPEED)


def _serve(folder: str) -> None:
    requests, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # SUMO prints its progress there
    import libsumo

    try:
        with contextlib.suppress(EOFError, BrokenPipeError):
            stepper = _Stepper(libsumo, *pickle.load(requests))
            while True:
                pickle.dump(stepper.step(*pickle.load(requests)), answers)
                answers.flush()
        shutil.rmtree(folder, ignore_errors=True)
    except (libsumo.TraCIException, libsumo.FatalTraCIError) as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    _serve(sys.argv[1])
