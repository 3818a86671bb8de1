"""The cell transmission model in plain NumPy, as `docs/method.md` states it. The kernel must agree with this."""

import numpy as np


def step(road, density, queues, demand, split, dt, capacity_factor=1.0):
    """From densities (veh/m) and queues to the next ones, the links' outflows (veh/s), and the vehicles that left."""
    capacity, length = road.capacity_veh_s * capacity_factor, road.length_m
    send = np.minimum(road.free_speed_m_s * density, capacity)
    room = np.minimum(road.wave_speed_m_s * (road.jam_density_veh_m - density), capacity)
    queues = queues + demand * dt
    ramp, leaving = np.zeros(road.links), np.zeros(road.links)
    ramp[road.entries] = np.minimum(queues / dt, road.entry_capacity_veh_s)
    leaving[road.exits] = split
    arriving = np.concatenate([[0], send[:-1]])
    wanted = arriving * (1 - leaving) + ramp
    scale = np.where(wanted > 0, np.minimum(1, np.maximum(room, 0) / np.maximum(wanted, 1e-300)), 1)
    outflow = np.append((arriving * scale)[1:], send[-1])
    gone = (outflow[-1] + (arriving * scale * leaving).sum()) * dt
    return density + (wanted * scale - outflow) * dt / length, queues - (ramp * scale)[road.entries] * dt, outflow, gone
