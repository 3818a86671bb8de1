"""What the three kinds of actor share. Each is a thin wrapper that takes and returns packets."""

import operator
import secrets
from collections.abc import Callable
from typing import Any, NamedTuple

import ray

from roadfuse.cluster.wire import call, pack, unpack
from roadfuse.fusion.errors import noting_own_line


class Actor:
    @classmethod
    def start(cls, name: str, options: dict[str, Any], calls: int = 1) -> Any:
        """It can work on that many `calls` at once, and answer pings and take messages meanwhile.

        Ray refuses a name that is in use, so `name` gets a random ending.
        """
        options = options | {"name": f"roadfuse-{name}-{secrets.token_hex(4)}", "max_concurrency": calls + 1}
        return ray.remote(cls).options(enable_task_events=False, **options).remote()

    def ping(self) -> None:
        pass

    def call(self, method: str, arguments: bytes, *handles: Any) -> bytes:
        """`method` may be one of a part, as in `worker.export`."""
        with noting_own_line():
            return pack(operator.attrgetter(method)(self)(*unpack(arguments), *handles))


class ActorLink(NamedTuple):
    """To the `Worker` of a shard actor."""

    actor: Any
    limit_s: float

    def ask(self, method: str, *arguments: Any) -> Callable[[], Any]:
        answer = call(self.actor, f"worker.{method}", *arguments)
        return lambda: unpack(ray.get(answer, timeout=self.limit_s))
