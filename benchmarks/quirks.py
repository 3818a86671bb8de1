"""How many random mixes of layouts and quirks are read rightly, and how many refused. Usage: ... quirks [COUNT]"""

import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.sensors.files.quirks import outcome


def tried(seed: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        found = outcome(seed, Path(folder))
    return found if found in ("right", "refused") else f"seed {seed}: {found}"


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        counts = Counter(pool.map(tried, range(1000, 1000 + int(sys.argv[1] if sys.argv[1:] else 3000)), chunksize=20))
    for name, count in counts.most_common():
        print(count, name)
