"""How much memory a node has for this job."""

import resource
from contextlib import suppress
from pathlib import Path

import psutil

_CONTROL_GROUP_FILES = (
    ("", "memory.max", "anon"),
    ("memory", "memory.limit_in_bytes", "total_rss"),
)


def _left_in_control_groups() -> list[int]:
    """Batch systems and containers cap memory through control groups, at any level of the tree."""
    left = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for level in (group, *group.parents):
                for tree, limit, in_use in _CONTROL_GROUP_FILES:
                    folder = Path("/sys/fs/cgroup", tree, level)
                    with suppress(OSError, ValueError):
                        most = int((folder / limit).read_text())
                        left.append(most)
                        words = (folder / "memory.stat").read_text().split()
                        left.append(most - int(words[words.index(in_use) + 1]))
    return left


def usable_bytes() -> int:
    return min([psutil.virtual_memory().available, *_left_in_control_groups()])


def address_limit() -> float:
    """What `ulimit -v` allows one process."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float("inf") if limit == resource.RLIM_INFINITY else limit
