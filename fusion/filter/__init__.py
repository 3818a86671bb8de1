"""The particle filter for any dynamics: a shard, the coordinator's update, weights and resampling."""
