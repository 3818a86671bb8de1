"""The maths: dynamics, random streams, gates, weights, resampling, a shard and the filter loop."""
