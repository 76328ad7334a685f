"""A new memory cgroup, for as long as a `with` block. No existing cgroup's settings are changed."""

import os
import re
import shlex
from pathlib import Path
from typing import Self

from lab.process import wait_until

MIB = 1 << 20


class Refused(Exception):
    """The machine gives no memory cgroup."""


def parent() -> Path:
    """This process's own cgroup, so that its limits still hold.

    In v2 a cgroup with processes cannot hand down a controller, so there it is the nearest above that does.
    """
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    own = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    for _, root, kind, options, *_ in mounts:
        if kind == "cgroup" and "memory" in options.split(","):
            return Path(root + next(path for names, path in own.items() if "memory" in names.split(",")))
    for root in (mount[1] for mount in mounts if mount[2] == "cgroup2"):
        for folder in (start := Path(root + own[""]), *start.parents):
            if (control := folder / "cgroup.subtree_control").exists() and "memory" in control.read_text().split():
                return folder
    raise Refused("no hierarchy offers the memory controller")


class Cgroup:
    def __init__(self, mib: int) -> None:
        self.path, self.limit = parent() / f"tenantgate-bench-{os.getpid()}", mib * MIB

    def __enter__(self) -> Self:
        try:
            self.path.mkdir()
        except OSError as error:
            raise Refused(error) from error
        self.is_v1 = (self.path / "memory.limit_in_bytes").exists()
        try:
            self._cap()
        except OSError as error:
            self.path.rmdir()
            raise Refused(error) from error
        return self

    def _cap(self) -> None:
        """v1 counts sockets apart from the rest, and only once they have a limit. Swap would hide an excess."""
        (self.path / ("memory.limit_in_bytes" if self.is_v1 else "memory.max")).write_text(str(self.limit))
        others = {"memsw.limit_in_bytes": self.limit, "kmem.tcp.limit_in_bytes": self.limit, "swap.max": 0}
        for name, value in others.items():
            if (file := self.path / f"memory.{name}").exists():
                file.write_text(str(value))

    def launcher(self, folder: Path, binary: str) -> str:
        """The program joins before it starts, since memory stays charged to the cgroup in which it was taken."""
        script, members = folder / "capped", shlex.quote(str(self.path / "cgroup.procs"))
        script.write_text(f'#!/bin/sh\necho $$ >{members} && exec {shlex.quote(binary)} "$@"\n')
        script.chmod(0o755)
        return str(script)

    def _mib(self, name: str) -> float | None:
        return int(file.read_text()) / MIB if (file := self.path / f"memory.{name}").exists() else None

    def peak_mib(self) -> float:
        """In v2 it includes the sockets."""
        if (peak := self._mib("max_usage_in_bytes" if self.is_v1 else "peak")) is None:
            raise Refused("this kernel keeps no peak for a cgroup")
        return peak

    def sockets_peak_mib(self) -> float | None:
        return self._mib("kmem.tcp.max_usage_in_bytes")

    def kills(self) -> int:
        events = (self.path / ("memory.oom_control" if self.is_v1 else "memory.events")).read_text()
        return sum(map(int, re.findall(r"^oom_kill (\d+)", events, re.MULTILINE)))

    def __exit__(self, *_: object) -> None:
        def remove() -> bool:
            self.path.rmdir()
            return True

        wait_until(remove, f"{self.path} to be empty", 10)
