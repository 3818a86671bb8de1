"""Real Ray nodes, each in a network namespace of its own. They are joined by veth and reach nothing else."""

import contextlib
import secrets
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from tests.support import ROOT, environment, wait_for

RAY = str(Path(sys.executable).with_name("ray"))
ADDRESS = "10.77.0.1:6379"


class Host:
    """A namespace, held open by a sleeping process, and the Ray node in it."""

    def __init__(self):
        self.holder = subprocess.Popen(["unshare", "-n", "sh", "-c", "echo; exec sleep 1800"], stdout=subprocess.PIPE)
        self.holder.stdout.readline()
        self.enter = ["nsenter", "-t", str(self.holder.pid), "-n"]
        self.ray, self.folder = None, Path(tempfile.mkdtemp(prefix="node"))
        self.ip("link set lo up")

    def ip(self, *commands):
        for command in commands:
            subprocess.run([*self.enter, "ip", *command.split()], check=True)

    def start_ray(self, flags, env, before=()):
        log = self.folder / "start.log"
        with log.open("w") as file:
            command = [*self.enter, *before, RAY, "start", "--block", "--object-store-memory=200000000", *flags.split()]
            self.ray = subprocess.Popen(command, stdout=file, stderr=file, env=env, cwd=self.folder)
        wait_for(lambda: "Ray runtime started" in log.read_text() or self.ray.poll() is not None)
        assert self.ray.poll() is None, log.read_text()

    def processes(self):
        with contextlib.suppress(psutil.Error):
            root = psutil.Process(self.ray.pid)
            return [root, *root.children(recursive=True)]
        return []

    def kill_ray(self):
        for process in self.processes() if self.ray and self.ray.poll() is None else ():
            with contextlib.suppress(psutil.Error):
                process.kill()
        if self.ray:
            self.ray.wait()

    def close(self):
        self.kill_ray()
        self.holder.kill()
        self.holder.communicate()
        shutil.rmtree(self.folder, ignore_errors=True)


class Network:
    """A head with no cores, where the driver runs, and workers with two each. All share one token."""

    def __init__(self):
        secret = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32), "RAY_USAGE_STATS_ENABLED": 0}
        self.env = environment(**secret, PYTHONPATH=ROOT, PYTHONUNBUFFERED=1, RAY_worker_niceness=0)
        self.head, self.workers = Host(), []
        self.head.ip("link add hub type bridge", "addr add 10.77.0.1/24 dev hub", "link set hub up")

    def start(self):
        flags = f"--head --node-ip-address=10.77.0.1 --num-cpus=0 --disable-usage-stats --temp-dir={self.head.folder}"
        self.head.start_ray(flags, self.env)

    def add_worker(self, cores=2, before=(), **more):
        self.workers.append(worker := Host())
        number = len(self.workers) + 1
        self.head.ip(
            f"link add v{number} type veth peer name eth0 netns {worker.holder.pid}",
            f"link set v{number} master hub up",
        )
        worker.ip(f"addr add 10.77.0.{number}/24 dev eth0", "link set eth0 up")
        flags = f"--address={ADDRESS} --node-ip-address=10.77.0.{number} --num-cpus={cores} --temp-dir={worker.folder}"
        worker.start_ray(flags, self.env | more, before)
        return worker

    def roots(self):
        return [host.ray.pid for host in (self.head, *self.workers) if host.ray.poll() is None]

    def close(self):
        for host in (*self.workers, self.head):
            host.close()
