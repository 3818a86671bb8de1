"""The actor that runs a region's tests. It gets sums from the shards, and sends them verdicts and plans."""

from collections.abc import Sequence
from typing import Any

from roadfuse.cluster.actor import Actor, ActorLink
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.parallel.engine import warm_up
from roadfuse.fusion.parallel.region import Region
from roadfuse.fusion.parallel.worker import Share
from roadfuse.fusion.parallel.zones import Zone


class CoordinatorActor(Actor):
    def begin(self, zones: Sequence[Zone], share: Share, sample: Batch, limit_s: float, root: Any) -> None:
        """`root` is the shard actor at the root of the region's tree, and `share` is its work."""
        warm_up(zones[0].setup, sample)
        self.region = Region(zones, share.threads, ActorLink(root, limit_s))
