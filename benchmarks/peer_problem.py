"""One simulated morning as plain arrays, for the peers. It imports only NumPy, since `particles` needs its own."""

import numpy as np


def flows(xp, road, vehicles, queues, demand, split):
    """One step's outflow and gain of each link, and what leaves each queue. Particles are on the last axis."""
    send = xp.minimum(vehicles * road["free"], road["capacity"])
    room = xp.minimum(road["space"] - vehicles * road["wave"], road["capacity"])
    ramp = xp.minimum(queues + demand, road["ramp_capacity"])
    arriving = xp.concatenate([xp.zeros_like(send[:1]), send[:-1]])
    wanted = arriving * (1 - split) + ramp
    scale = xp.minimum(1, xp.maximum(room, 1e-20) / xp.maximum(wanted, 1e-20))
    return xp.concatenate([(arriving * scale)[1:], send[-1:]]), wanted * scale, ramp * scale


def mape_pct(problem, density):
    true, found = problem["truth"][1 : len(density)], np.asarray(density)[1:]
    return float(100 * np.mean(np.abs(found - true)[true > 0.01] / true[true > 0.01]))
