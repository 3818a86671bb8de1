"""Simulated attackers: devices that act together and whose tracks match what they claim, or loops that lie."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.sensors.source import LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED
from roadfuse.sensors.worlds.fleet import Fleet, Rows
from roadfuse.sensors.worlds.world import Traffic

ON_LOOPS = "loop_"  # the start of the name of an attack that loops make
_GHOST_SPEED_M_S = 5.0
_SLOWEST_LEAD_IN_M_S = 5.0  # they set out early enough to arrive through a queue this slow
_SLOWEST_M_S = 0.1
_IDS_A_DEVICE = 2**20


class Situation(NamedTuple):
    """What a user's own attack may build its claims on. All `[attackers]`, with speeds in m/s."""

    speed: Array  # the traffic's
    free_speed: Array
    old_speed: Array  # an hour ago
    position_m: Array  # from the upstream end
    age_s: Array  # since the attack began
    trait: Array  # uniform in (0, 1), fixed for each attacker


@dataclass(frozen=True)
class Attack:
    """The scenario's keys say what each of these means."""

    kind: str
    from_m: float
    to_m: float
    start_s: float
    end_s: float
    ratio: float
    speed_m_s: float | None
    speed_share: float | None
    lead_in_m: float
    onset_s: float
    period_s: float | None
    spread: bool
    forge_track: bool
    id_life_s: float | None
    source: str | None
    own: Callable[[Situation], Array] | None = None
    road_start_m: float = 0.0  # on a network's one axis, as `from_m` and `to_m` are

    def lie(self, situation: Situation) -> Array:
        """The speed that is claimed at full strength."""
        traffic, free, old = situation[:3]
        if self.own:
            if np.shape(claims := self.own(situation)) not in ((), traffic.shape) or not np.isfinite(claims).all():
                raise InputError(f"The attack {self.kind} must give a finite speed, or one for each attacker.")
            return np.broadcast_to(claims, traffic.shape)
        if self.speed_share is not None:
            return self.speed_share * traffic
        if self.speed_m_s is not None:
            return np.full_like(free, self.speed_m_s)
        kind = self.kind.removeprefix(ON_LOOPS)
        return {"ghost_jam": np.full_like(free, _GHOST_SPEED_M_S), "masked_jam": free, "replay": old}[kind]

    def strength(self, time_s: Array | float) -> Array:
        """From 0 to 1."""
        age_s = np.asarray(time_s) - self.start_s
        rising = np.clip(age_s / self.onset_s, 0, 1) if self.onset_s else np.ones_like(age_s)
        return rising * (age_s % self.period_s < self.period_s / 2) if self.period_s else rising

    def at_loops(self, road: Corridor, links: Array, traffic: Traffic, time_s: float) -> tuple[Array, dict[str, Array]]:
        """Which loops lie, and the factor on each quantity that they read. They keep to the true flow, as far as the
        road could carry that at the speed that they claim.
        """
        place_m, wave = road.centres_m[links], road.wave_speed_m_s[links]
        strength = self.strength(time_s) * (self.start_s <= time_s < self.end_s)
        true = np.maximum(traffic.speed_m_s[links], _SLOWEST_M_S)
        lie = self.lie(Situation(true, road.free_speed_m_s[links], true, place_m, 0 * true, 0 * true))
        speed = np.maximum(true + strength * (lie - true), _SLOWEST_M_S)
        most_veh_h = 3600 * wave * road.jam_density_veh_m[links] * speed / (speed + wave)
        flow = np.minimum(most_veh_h / np.maximum(traffic.flow_veh_h[links], 1), 1)
        lying = (place_m >= self.from_m) & (place_m < self.to_m) & (strength > 0)
        return lying, {LOOP_SPEED: speed / true, LOOP_FLOW: flow, LOOP_DENSITY: flow * true / speed}


@dataclass
class Attackers(Fleet):
    attack: Attack

    def reinforce(self, public: Fleet, update: int) -> None:
        """With a lead-in, `ratio` of them set out for each other device that has just passed their start. With none,
        they appear on the stretch until there are `ratio` for each other device on it.
        """
        attack, begin_s = self.attack, self.plan.end_s(update - 1)
        if not attack.start_s - attack.lead_in_m / _SLOWEST_LEAD_IN_M_S <= begin_s < attack.end_s:
            self.devices["exit_m"][:] = 0
            return
        random = self.plan.random(f"{self.name} arrivals", update)
        entry_m = max(attack.from_m - attack.lead_in_m, attack.road_start_m + 1)
        if attack.lead_in_m:
            count = random.poisson(attack.ratio * public.count_past(entry_m))
            position_m, enters_s = np.full(count, entry_m), begin_s + self.plan.interval_s * random.random(count)
        else:
            wanted = attack.ratio * max(public.count_between(attack.from_m, attack.to_m), 1)
            count = max(int(np.ceil(wanted)) - len(self), 0)
            position_m, enters_s = random.uniform(attack.from_m, attack.to_m, count), np.full(count, begin_s)
        self.add(position_m, enters_s, np.full(count, attack.to_m), random)

    def kinds(self, now_s: float) -> Array:
        lying = self.attack.start_s <= now_s and self.attack.strength(now_s) > 0
        return np.where(lying & (self.devices["position_m"] >= self.attack.from_m), 0, -1)

    def claimed(self, rows: Rows, kind: Array, links: Array, traffic: Array, time_s: Array | float) -> Array:
        trait, age_s = self.devices["trait"][rows], np.broadcast_to(time_s - self.attack.start_s, traffic.shape)
        speeds = traffic, self.plan.corridor.free_speed_m_s[links], self.old_speed[links]
        lie = self.attack.lie(
            Situation(*speeds, self.devices["position_m"][rows] - self.attack.road_start_m, age_s, trait)
        )
        part = self.attack.strength(time_s) * (trait if self.attack.spread else 1) * (kind >= 0)
        return part * lie + (1 - part) * traffic

    def driven(self, kind: Array, links: Array, traffic: Array, now_s: float) -> Array:
        return super().driven(kind, links, traffic, now_s) if self.attack.forge_track else traffic

    def identities(self, rows: Array, time_s: Array) -> tuple[pa.Array, pa.Array | str | None]:
        numbers = self.devices["number"][rows]
        names, sources = self.naming(numbers)
        if life_s := self.attack.id_life_s:
            age = ((time_s - self.devices["enters_s"][rows]) // life_s).astype(np.int64)
            names = self.naming(numbers * _IDS_A_DEVICE + age)[0]
        return names, self.attack.source or sources
