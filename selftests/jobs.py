# SPDX-License-Identifier: GPL-2.0
"""A queue of jobs that share the cores of this machine."""

import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Job(NamedTuple):
    name: str
    cores: int  # how many it keeps busy
    work: Callable[[], None]


def start(queue: Sequence[Job], cores: int) -> threading.Thread:
    """Each job begins, in order, when its cores are free. The thread ends with the last job."""
    free = threading.Semaphore(cores)

    def take(count: int) -> None:
        for _ in range(count):
            free.acquire()

    def work(job: Job, count: int) -> None:
        try:
            job.work()
        finally:
            free.release(count)

    def dispatch() -> None:
        for job in queue:
            take(count := min(job.cores, cores))
            threading.Thread(target=work, args=(job, count), daemon=True).start()
        take(cores)

    thread = threading.Thread(target=dispatch, daemon=True)
    thread.start()
    return thread
