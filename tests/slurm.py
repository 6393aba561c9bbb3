"""A real SLURM of one node, in a network of its own: its workers bind every address."""

import os
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.clusters import skip_unless, succeeds, wait_for

PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/sbin"])
PROGRAMS = "munged", "slurmctld", "slurmd", "sbatch", "ip", "nsenter"
UNSHARE = "unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"
NOBODY = "--setuid=65534", "--setgid=65534"
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MailProg=/bin/true
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=32000
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
PartitionName=unlisted Nodes=ALL Hidden=YES MaxTime=INFINITE State=UP
"""
START = """
ip link set lo up
ip address add 127.0.0.2/8 dev lo
munged --foreground --force --key-file=munge.key --socket="$PWD/munge.socket" \
    --pid-file="$PWD/munge.pid" --seed-file="$PWD/munge.seed" &
until [ -S munge.socket ]; do sleep 0.05; done
slurmctld -D &
slurmd -D &
wait
"""


@dataclass
class Slurm:
    holder: subprocess.Popen
    environment: dict

    @property
    def enter(self):
        return "nsenter", f"--net=/proc/{self.holder.pid}/ns/net"

    def as_ordinary_user(self, folder):
        """Return variables under which SLURM's commands reach this one, and not as root."""
        for name in ("sbatch", "squeue", "scancel"):
            command = [*self.enter, *NOBODY, shutil.which(name, path=PATH)]
            (folder / name).write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
            (folder / name).chmod(0o755)
        return {"PATH": f"{folder}{os.pathsep}{PATH}", "SLURM_CONF": self.environment["SLURM_CONF"]}

    def start(self, *command, cwd=None, **variables):
        inside = [*self.enter, *map(str, command)]
        environment = self.environment | {name: str(own) for name, own in variables.items()}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(inside, env=environment, cwd=cwd, **pipes)

    def __call__(self, *command, **settings):
        return self.start(*command, **settings).communicate(timeout=60)[0].strip()

    def workers(self, states="PENDING,RUNNING"):
        asked = "--name=dask-worker", f"--states={states}", "--noheader", "--format=%A"
        return self("squeue", *asked).split()


@contextmanager
def running_slurm(folder):
    absent = [name for name in PROGRAMS if not shutil.which(name, path=PATH)]
    skip_unless(not absent, f"a real SLURM needs {absent}; .ci/run names Debian's packages")
    skip_unless(succeeds(*UNSHARE, "true"), "a real SLURM needs root, to make its own network")
    host = socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    environment = os.environ | {"PATH": PATH, "SLURM_CONF": str(folder / "slurm.conf")}
    with (folder / "log").open("w") as log:
        command = [*UNSHARE, "bash", "-ec", START]
        holder = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        wait_for((folder / "slurmd.pid").exists)
        slurm = Slurm(holder, environment)
        wait_for(lambda: slurm("sinfo", "--partition=main", "--noheader", "--format=%T") == "idle")
        yield slurm
    finally:
        holder.kill()
        holder.wait()
