"""What each process of a private Ray imports while the node is still starting, before it becomes an actor."""

import gc
import importlib

gc.disable()  # importing makes very many objects, and little garbage
try:
    importlib.import_module("roadfuse.cluster.shard_actor")
    gc.freeze()
finally:
    gc.enable()
