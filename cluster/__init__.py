"""Ray: start-up, placement, and thin actors around the shard, the filter and the sensors."""
