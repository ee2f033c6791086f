"""How much memory one rank may count on."""

import os
import resource
from contextlib import suppress
from pathlib import Path

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
RANKS_ON_NODE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_NTASKS_PER_NODE")


def bytes_per_rank() -> float:
    """Return this rank's share of the machine's or container's memory, or its own limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limits.append(int(Path(file).read_text()))
    counts = (os.environ.get(name, "") for name in RANKS_ON_NODE)
    share = min(limits) / next((int(count) for count in counts if count.isdecimal()), 1)
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    return share if own == resource.RLIM_INFINITY else min(share, own)
