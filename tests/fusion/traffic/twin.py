"""The traffic kernels in plain NumPy, as `docs/method.md` states them. The kernels must agree with this."""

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


def along_the_road(normals, shared):
    """`[links, particles]` unit normals, each link's with that share of the one above."""
    out, above = [], 0
    for own, share in zip(normals, shared, strict=True):
        out.append(above := share * above + np.sqrt(1 - share**2) * own)
    return np.array(out)


def move_capacities(factor, shock, luck, keep, kick, jump, loss_kick, clearing):
    lost = np.where(luck < clearing, 1, np.minimum(factor * np.exp(loss_kick * shock), 1))
    usual = np.where(luck < jump, luck / jump, np.minimum(factor**keep * np.exp(kick * shock), 1.3))
    return np.where(factor < 0.7, lost, usual)


def move_densities(vehicles, shock, critical, jam, sd):
    queued = np.maximum(jam - (jam - vehicles) * np.exp(-sd * shock), critical / 2)
    return np.where(vehicles > critical, queued, np.minimum(vehicles * np.exp(sd * shock), critical))


def kriging_weights(gap_m, gap_s, window_s, sensor, speed, shape):
    """For one query at the origin, from its neighbours. `speed` is relative to the free speed."""
    off_s = np.minimum(np.abs(gap_s + gap_m / shape.wave_m_s), np.abs(gap_s - gap_m / 28))
    around = np.average(
        speed, weights=np.exp(-np.abs(gap_m) / shape.regime_m - off_s / (window_s / 2 + shape.regime_s))
    )
    queued = 1 / (1 + np.exp((around - shape.queued_below) / 0.04))

    def size(name):
        return getattr(shape, f"{name}_free", 1) ** (1 - queued) * getattr(shape, f"{name}_queued") ** queued

    def covariance(x, t, window_squared):
        blur, x_far = shape.blur**2 * window_squared, np.abs(x)
        wave = np.sqrt((t + x / shape.wave_m_s) ** 2 + (shape.dispersion_s_m * x) ** 2 + blur)
        return (
            size("wave") * np.exp(-wave / shape.wave_s - x_far / shape.wave_m)
            + size("flow") * np.exp(-np.sqrt((t - x / 28) ** 2 + blur) / shape.flow_s - x_far / shape.flow_m)
            + size("slow") * np.exp(-np.abs(t) / shape.slow_s - x_far / shape.slow_m)
            + size("place") * np.exp(-np.abs(t) / shape.place_s - x_far / shape.place_m)
        )

    fixed, between_s = window_s > 0, gap_s[:, None] - gap_s
    own = np.sqrt(np.where(fixed, size("station"), size("device")) * (1 + shape.outlying * (speed - around) ** 2))
    matrix = covariance(gap_m[:, None] - gap_m, between_s, (window_s[:, None] ** 2 + window_s**2) / 2)
    matrix += (sensor[:, None] == sensor) * np.outer(own, own) * np.exp(-np.abs(between_s) / shape.sensor_s)
    matrix += np.diag(np.where(fixed, size("loop") * 60 / np.maximum(window_s, 10), size("fix")))
    there = fixed * own**2 * np.exp(-np.abs(gap_m) / shape.station_m - np.abs(gap_s) / shape.sensor_s)
    system = np.block([[matrix, np.ones((len(speed), 1))], [np.ones(len(speed)), 0]])
    return np.linalg.solve(system, np.append(covariance(gap_m, gap_s, window_s**2 / 2) + there, 1))[:-1]


def network_step(road, density, queues, demand, split, dt):
    """As `step`, for a network whose only entries are its open ends. Tampère's algorithm, a node at a time."""
    network, capacity = road.network, road.capacity_veh_s
    send = np.minimum(road.free_speed_m_s * density, capacity)
    room = np.clip(road.wave_speed_m_s * (road.jam_density_veh_m - density), 0, capacity)
    inflow, outflow, queues = np.zeros(road.links), send.copy(), queues + demand * dt
    inflow[road.entries] = np.minimum(queues / dt, room[road.entries])
    given = dict(zip(road.exits, split, strict=True))
    for node in np.intersect1d(network.from_node, network.to_node):
        ins, outs = list(np.flatnonzero(network.to_node == node)), np.flatnonzero(network.from_node == node)
        shares, rest = (
            np.array([given.get(link, 0) for link in outs], float),
            capacity[outs] * ~np.isin(outs, road.exits),
        )
        shares += (1 - shares.sum()) * rest / rest.sum()
        left, waiting = (room[outs] / shares).min(), ins.copy()
        while easy := [link for link in waiting if send[link] <= left * capacity[link] / capacity[waiting].sum()]:
            left, waiting = left - send[easy].sum(), [link for link in waiting if link not in easy]
        outflow[waiting] = left * capacity[waiting] / max(capacity[waiting].sum(), 1e-300)
        inflow[outs] = shares * outflow[ins].sum()
    moved = density + (inflow - outflow) * dt / road.length_m
    return moved, queues - inflow[road.entries] * dt, outflow, outflow[road.sinks].sum() * dt
