"""The same filter in JAX: float32, one jitted scan over the morning, with particles in tiles that stay in cache.

It works out the posterior mean of density alone, and no intervals, which favours it.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Z_99 = 2.5758293
# Read when JAX first computes. They make it about one and a half times as fast.
os.environ["XLA_FLAGS"] = "--xla_cpu_prefer_vector_width=512 --xla_cpu_enable_fast_min_max --xla_cpu_enable_fast_math"


def flows(road: dict[str, Any], vehicles: Any, queues: Any, demand: Any, staying: Any) -> tuple[Any, Any, Any]:
    """One step's outflow and gain of each link, and what leaves each queue. Particles are on the last axis."""
    send = jnp.minimum(vehicles * road["free"], road["capacity"])
    room = jnp.minimum(road["space"] - vehicles * road["wave"], road["capacity"])
    ramp = jnp.minimum(queues + demand, road["ramp_capacity"])
    wanted = jnp.pad(send[:-1], ((1, 0), (0, 0))) * staying + ramp
    scale = jax.lax.optimization_barrier(jnp.minimum(1, jnp.maximum(room, 1e-20) / jnp.maximum(wanted, 1e-20)))
    return send * jnp.pad(scale[1:], ((0, 1), (0, 0)), constant_values=1), wanted * scale, ramp * scale


def jax_filter(problem: dict[str, Any], particles: int, tile: int, unroll: int) -> Callable[[int], Any]:
    """A compiled function from a seed to the densities."""
    road = {
        name: jnp.asarray(problem[name])[:, None] for name in ("free", "capacity", "space", "wave", "ramp_capacity")
    }
    links, tiles, inputs = len(problem["free"]), particles // tile, problem["mean"].shape[1]
    to_density, to_speed = (jnp.asarray(problem[name])[:, None] for name in ("to_density", "to_speed"))

    def on_links(shocks: Any, update: dict[str, Any]) -> tuple[Any, Any]:
        values = jnp.clip(update["mean"][:, None] + update["spread"][:, None] * shocks, 0, problem["high"][:, None])
        values = jnp.concatenate([values, jnp.zeros_like(values[:1])])
        return values[problem["entry"]], 1 - values[problem["exit"]]

    def propagate(update: dict[str, Any], state: Any, key: Any) -> tuple[Any, Any]:
        def minute(state: Any, kicks: Any) -> tuple[Any, None]:
            shocks = problem["keep"] * state[2] + problem["kick"] * kicks
            demand, staying = on_links(shocks, update)

            def step(_: int, held: Any) -> Any:
                outflow, gain, entering = flows(road, *held, demand, staying)
                return held[0] - outflow + gain, held[1] + demand - entering

            return (*jax.lax.fori_loop(0, 12, step, state[:2], unroll=unroll), shocks), None

        state, _ = jax.lax.scan(minute, state, jax.random.normal(key, (5, inputs, tile)))
        outflow = flows(road, *state[:2], *on_links(state[2], update))[0]
        speed = jnp.where(state[0] > 1e-9, outflow / state[0], road["free"]) * to_speed
        predicted = jnp.concatenate([state[0] * to_density, speed])[update["output"]]
        variance = 0.01 + (update["relative"][:, None] * predicted) ** 2
        return state, ((update["value"][:, None] - predicted) * jax.lax.rsqrt(variance), jnp.log(variance))

    def assimilate(carry: Any, update: dict[str, Any]) -> tuple[Any, Any]:
        state, log_weights, key = carry
        key, noise, offset = jax.random.split(key, 3)
        state, (residual, log_variance) = jax.lax.map(
            lambda each: propagate(update, *each), (state, jax.random.split(noise, tiles))
        )
        statistic = jnp.einsum("trp,tp->r", residual, jnp.exp(log_weights))
        accepted = update["real"] & (~update["tested"] | (jnp.abs(statistic) < Z_99))
        log_weights -= 0.5 * jnp.where(accepted[:, None], residual**2 + log_variance, 0).sum(axis=1)
        log_weights -= jax.nn.logsumexp(log_weights)
        weights = jnp.exp(log_weights)
        density = jnp.einsum("tlp,tp->l", state[0], weights) * to_density[:, 0]

        def resample() -> Any:
            points = (jnp.arange(particles) + jax.random.uniform(offset)) / particles
            source = jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), points), particles - 1)
            rows = (part.swapaxes(1, 2).reshape(particles, -1)[source] for part in state)
            return tuple(part.reshape(tiles, tile, -1).swapaxes(1, 2) for part in rows), jnp.full_like(
                weights, -np.log(particles)
            )

        return (*jax.lax.cond((weights**2).sum() > 2 / particles, resample, lambda: (state, log_weights)), key), density

    def morning(seed: int) -> Any:
        key, start = jax.random.split(jax.random.key(seed))
        state = (
            jnp.zeros((tiles, links, tile)),
            jnp.zeros((tiles, links, tile)),
            jax.random.normal(start, (tiles, inputs, tile)),
        )
        updates = {name: problem[name] for name in ("mean", "spread", "output", "value", "relative", "real", "tested")}
        return jax.lax.scan(
            assimilate, (state, jnp.full((tiles, tile), -np.log(particles), jnp.float32), key), updates
        )[1]

    compiled = jax.jit(morning).lower(0).compile()
    return lambda seed: np.asarray(compiled(seed))
