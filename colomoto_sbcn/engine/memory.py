"""Measure how much memory this process uses, and how much it may safely take."""

import ctypes
import sys
from pathlib import Path

import psutil

_SAFE_SHARE = 0.7
_NO_LIMIT = 2**62
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def safe_memory() -> int:
    """Return the number of bytes that a solve may safely take.

    It is a share of the least that the machine, the container, ``ulimit -v`` and Dask leave free.
    """
    free = [psutil.virtual_memory().available, *_free_in_cgroups(), *_free_address_space()]
    free += _free_in_dask_worker()
    return int(_SAFE_SHARE * max(0, min(free)))


def resident_memory() -> int:
    """Return the resident memory of this process, in bytes."""
    return int(psutil.Process().memory_info().rss)


def return_freed_memory() -> None:
    """Hand freed memory back to the operating system, where glibc allows it.

    Otherwise glibc keeps it for the thread that had it, where the next job cannot use it.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _free_in_dask_worker() -> list[int]:
    """Return this thread's share of its Dask worker's free memory, if it runs in one."""
    if "distributed" not in sys.modules:
        return []
    try:
        worker = sys.modules["distributed"].get_worker()
    except ValueError:
        return []
    limit = worker.memory_manager.memory_limit
    return [(limit - resident_memory()) // worker.state.nthreads] if limit else []


def _free_in_cgroups() -> list[int]:
    try:
        memberships = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    free = []
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)
        if controllers == "":
            free += free_in_cgroup(_CGROUP_ROOT, group, "memory.max", "anon")
        elif "memory" in controllers.split(","):
            root = _CGROUP_ROOT / "memory"
            free += free_in_cgroup(root, group, "memory.limit_in_bytes", "total_rss")
    return free


def free_in_cgroup(root: Path, group: str, limit_file: str, used_key: str) -> list[int]:
    """Return the free bytes of a control group and of each parent that has a limit.

    File caches count as free, since the system evicts them on demand.
    """
    relative = Path(group.lstrip("/"))
    free = []
    for folder in (root / part for part in (relative, *relative.parents)):
        try:
            if (limit := int((folder / limit_file).read_bytes())) > _NO_LIMIT:
                continue
            usage = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        except (OSError, ValueError):  # no such group, or the limit is "max"
            continue
        free.append(limit - int(usage.get(used_key, 0)))
    return free


def _free_address_space() -> list[int]:
    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    process = psutil.Process()
    limit, _ = process.rlimit(psutil.RLIMIT_AS)
    return [] if limit == psutil.RLIM_INFINITY else [limit - process.memory_info().vms]
