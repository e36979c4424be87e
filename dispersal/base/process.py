"""Naming a process so that another one on the same host can tell for certain that it ended."""

import os
from pathlib import Path

import msgspec
from blake3 import blake3


class Process(msgspec.Struct, frozen=True):
    host: str
    machine: str
    boot: str
    pid_namespace: str
    pid: int
    started: str

    @classmethod
    def current(cls) -> "Process":
        host = os.uname().nodename
        # The machine id is meant to stay private, so backends see only a hash of it.
        machine = blake3(f"strewfs {host} {_read('/etc/machine-id')}".encode()).hexdigest(16)
        try:
            namespace = os.readlink("/proc/self/ns/pid")
        except OSError:
            namespace = ""
        boot = _read("/proc/sys/kernel/random/boot_id")
        return cls(host, machine, boot, namespace, os.getpid(), start_time(os.getpid()))

    def has_ended(self) -> bool:
        """False wherever this host cannot know."""
        here = Process.current()
        if self.machine != here.machine:
            return False
        if self.boot != here.boot:
            return True
        return self.pid_namespace == here.pid_namespace and start_time(self.pid) != self.started


def start_time(pid: int) -> str:
    """Tells one use of a pid from the next. Empty if no such process runs."""
    fields = _read(f"/proc/{pid}/stat").rpartition(")")[2].split()
    return fields[19] if fields and fields[0] not in "ZX" else ""


def _read(path: str) -> str:
    try:
        return Path(path).read_text(errors="replace").strip()
    except OSError:
        return ""
