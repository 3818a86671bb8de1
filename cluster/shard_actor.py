"""The actor that holds particles: it propagates them, weighs them and resamples them."""

from collections.abc import Sequence
from typing import Any

from roadfuse.cluster.actor import Actor, ActorLink
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.parallel.engine import warm_up
from roadfuse.fusion.parallel.region import Region
from roadfuse.fusion.parallel.tree import DirectLink
from roadfuse.fusion.parallel.worker import Share, Worker
from roadfuse.fusion.parallel.zones import Zone


class ShardActor(Actor):
    def begin(
        self, zones: Sequence[Zone], share: Share, sample: Batch, limit_s: float, coordinates: bool, *shards: Any
    ) -> None:
        """If it `coordinates`, its region has no coordinator actor. `shards` are all the shard actors."""
        warm_up(zones[0].setup, sample)
        self.worker = Worker(zones, share, {at: ActorLink(actor, limit_s) for at, actor in enumerate(shards)})
        if coordinates:
            self.region = Region(zones, share.threads, DirectLink(self.worker))
