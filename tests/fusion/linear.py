"""A linear-Gaussian system that uses nothing but the public API, and its Kalman filter."""

import numpy as np

import roadfuse


class Walk:
    """x' = keep x + kick n, from N(0, prior^2)."""

    quantities, sites, row_sites, step_s = ("x",), 1, np.array([0]), 1.0

    def __init__(self, keep=0.9, kick=0.5, prior=1.0):
        self.keep, self.kick, self.prior = keep, kick, prior

    def start(self, state, noise):
        state[:, : self.sites] = self.prior * noise.normal(self.sites, 0, stream=1)

    def advance(self, state, steps, noise):
        for step in steps:
            state[:, : self.sites] = self.keep * state[:, : self.sites] + self.kick * noise.normal(self.sites, step)

    def observe(self, state, step):
        return state[:, None, : self.sites]


def walk_filter(walk, gate, sd=1.0, **options):
    groups = {"meter": roadfuse.SensorGroup("x", roadfuse.Gaussian(sd), gate)}
    return roadfuse.Filter(walk, groups, **{"engine": "inline"} | options)


def meter(*values):
    return {"meter": roadfuse.Reports([f"m{i}" for i in range(len(values))], 0, values)}


def kalman(walk, sd, values):
    mean, variance = 0.0, walk.prior**2
    for value in values:
        mean, variance = walk.keep * mean, walk.keep**2 * variance + walk.kick**2
        gain = variance / (variance + sd**2)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        yield mean, variance
