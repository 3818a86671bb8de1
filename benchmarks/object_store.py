"""A run that keeps its checkpoints on a real S3 server, with a key that is limited to one prefix, and is resumed.

Usage: python -m benchmarks.object_store WEED, where WEED is SeaweedFS's program (conda-forge: seaweedfs).
"""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pyarrow.parquet as pq
from pyarrow import fs

from benchmarks.commands import COMMAND

SECRET, PLACE = "very-secret-words", "scheme=http&endpoint_override=127.0.0.1:8333&region=us-east-1"
_RIGHTS = [f"{right}:data/runs/*" for right in ("Read", "Write", "List")]
_USERS = [
    {"name": name, "credentials": [{"accessKey": name, "secretKey": SECRET}], "actions": actions}
    for name, actions in (("admin", ["Admin", "Read", "Write", "List"]), ("limited", _RIGHTS))
]


def check(folder: Path) -> None:
    admin = fs.FileSystem.from_uri(f"s3://admin:{SECRET}@data?{PLACE}&allow_bucket_creation=true")[0]
    for _ in range(60):
        with contextlib.suppress(OSError):
            admin.create_dir("data")
            admin.open_output_stream("data/ready").close()
            break
        time.sleep(1)
    run = [
        COMMAND,
        "run",
        "--engine",
        "inline",
        "--shards",
        "2",
        "--particles",
        "4096",
        "--checkpoint-every",
        "10",
        "--out",
    ]
    stored = [*run, folder / "stored", "--checkpoint-to", f"s3://limited:{SECRET}@data/runs?{PLACE}"]
    first = subprocess.Popen(stored, stdout=subprocess.DEVNULL)
    while not list(folder.glob("stored/progress/checkpoint-*.arrow")) and first.poll() is None:
        time.sleep(0.02)
    first.kill()
    kept = [path.read_bytes() for path in folder.glob("stored/progress/*.*")]
    resumed = subprocess.run([*stored, "--resume"], capture_output=True, text=True, check=True)
    subprocess.run([*run, folder / "plain"], capture_output=True, check=True)
    elsewhere = [*run, folder / "refused", "--checkpoint-to", f"s3://limited:{SECRET}@data/other?{PLACE}"]
    refused = subprocess.run(elsewhere, capture_output=True, text=True)
    kept += [path.read_bytes() for path in folder.glob("stored/*.*")] + [refused.stderr.encode()]
    tables = [pq.read_table(folder / name / "estimate.parquet") for name in ("stored", "plain")]
    findings = {
        "It went on from the store, to the same bits": "Going on from update" in resumed.stderr
        and tables[0].equals(tables[1]),
        "Another prefix was refused": refused.returncode == 2,
        "No file or message holds the secret": not any(SECRET.encode() in each for each in kept),
        "Nothing is left in the store": not any(
            each.is_file for each in admin.get_file_info(fs.FileSelector("data/runs", True, True))
        ),
    }
    print(*(f"{name}: {found}" for name, found in findings.items()), sep="\n")
    sys.exit(not all(findings.values()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        (users := Path(scratch) / "users.json").write_text(json.dumps({"identities": _USERS}))
        flags = [
            "-ip=127.0.0.1",
            "-ip.bind=127.0.0.1",
            f"-dir={scratch}",
            "-s3",
            f"-s3.config={users}",
            "-master.volumeSizeLimitMB=64",
            "-volume.max=50",
        ]
        server = psutil.Popen(
            [sys.argv[1], "server", *flags], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, cwd=scratch
        )
        try:
            check(Path(scratch))
        finally:
            server.kill()
