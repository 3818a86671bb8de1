"""A short road with a lane drop, and a world whose vehicles can be worked out by hand."""

import numpy as np

import roadfuse
from roadfuse.fusion.gates.reports import Reports

LINKS, LINK_M, DROP = 12, 250, 8
HEALTHY = {"probes.fault_rate": 0, "probes.mode": "trips", "probes.penetration": 0.2, "filter.particles": 64}


def lane_drop(folder, keys=None, demand_veh_h=4400, lanes_after=2):
    """3 km, with three lanes of 1,800 veh/h and fewer from link `DROP`. The demand is steady."""
    rows = [f"{LINK_M},{3 if link < DROP else lanes_after},30,5.5,1800" for link in range(LINKS)]
    folder.mkdir(exist_ok=True)
    (folder / "links.csv").write_text(
        "\n".join(["length_m,lanes,free_speed_m_s,wave_speed_m_s,capacity_veh_h_lane", *rows])
    )
    (folder / "demand.csv").write_text(f"time_s,link_0\n0,{demand_veh_h}\n")
    (folder / "scenario.toml").write_text('[corridor]\nlinks = "links.csv"\ndemand = "demand.csv"\n')
    usual = {"time.duration_s": 900, "noise.scale": 0, "loops.count": 4}
    return roadfuse.load_scenario(folder, HEALTHY | usual | (keys or {}))


class TwoLanes:
    """Every 2 s a vehicle enters each road. Even ones drive at 20 m/s and odd ones at 30, and none meets another."""

    starts = 0

    def start(self, plan):
        TwoLanes.starts += 1
        self._plan, self._now_s = plan, 0

    def step(self, controls):
        road, self._now_s = self._plan.corridor, self._now_s + self._plan.step_s
        entered = np.arange(int(self._now_s // 2) + 1)
        number, start_m = np.meshgrid(entered, [road.edges_m[each.start] for each in road.roads])
        speed = np.where(number % 2, 30.0, 20.0)
        at_m = start_m + speed * (self._now_s - 2 * number)
        on = (link := road.link_at(at_m + 1e-6)) >= 0
        number = number * len(road.roads) + np.arange(len(road.roads))[:, None]
        vehicles = roadfuse.Vehicles(number[on], link[on], at_m[on] - road.edges_m[link[on]], speed[on])
        return roadfuse.Traffic(*np.outer([1800 / 24 / 3.6, 1800, 24], np.ones(road.links)), vehicles)


def whole(day, group="probe", first=0):
    """A group's reports from that update on, and whether each is faulty."""
    parts = [(day[update][group], day.labels(update)[group].faulty) for update in range(first, len(day))]
    return Reports.join([reports for reports, _ in parts]), np.concatenate([faulty for _, faulty in parts])


def hops(reports):
    """For each report that follows one of the same device: its row, the row before, and the speed between."""
    order = np.lexsort((reports.time_s, reports.keys()))
    same = np.diff(reports.keys()[order]) == 0
    now, before = order[1:][same], order[:-1][same]
    moved_m = reports.position_m[now] - reports.position_m[before]
    return now, before, moved_m / (reports.time_s[now] - reports.time_s[before])


def mean_truth(day, name, first):
    return np.mean([day.truth(update)[name] for update in range(first, len(day))], axis=0)
