"""Ray: start-up, placement, and the thin actors that hold shards, coordinators and sensors."""
