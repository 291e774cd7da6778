"""Reads the scans in turn, and solves them side by side.

Threads that need the same program wait for the one that compiles it.
"""

import math
import sys
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from spdhg_jax._core.cores import usable_cores
from spdhg_jax._core.devices import default_platform
from spdhg_jax._core.text import counted, printable
from spdhg_jax._core.threads import POLL_SECONDS, in_background
from spdhg_jax.cli.job import Job
from spdhg_jax.cli.messages import BAD_INPUT, INTERRUPTED, complain, explained, say, warn
from spdhg_jax.cli.naming import check_not_of_another_scan
from spdhg_jax.cli.process import on_interrupt, set_up_memory
from spdhg_jax.cli.progress import Follower, ProgressBar
from spdhg_jax.cli.recon import carry_out
from spdhg_jax.cli.stamps import Stamps
from spdhg_jax.io import Scan
from spdhg_jax.io.outputs import make_folder
from spdhg_jax.recon.settings import ReconSettings

# How many scans may be worked on at once.


# Of dense k-space. A scan that takes the room of all the cores is large enough to keep them busy.
_BYTES_PER_SLOT = 2**27
_ACCELERATOR_SLOTS = 2  # one scan is prepared while another is solved


class Room:
    """A slot for each core, and a limit on the scans' sizes together. Any scan fits alone."""

    def __init__(self) -> None:
        self.slots = usable_cores() if default_platform() == "cpu" else _ACCELERATOR_SLOTS
        self._sizes: list[int] = []
        self._change = threading.Condition()

    def wait(self, size: int = 0) -> None:
        """Returns once a scan of this size fits."""
        with self._change:
            while self._sizes and not self._fits(size):
                self._change.wait(POLL_SECONDS)

    def wait_until_empty(self) -> None:
        self.wait(self.slots * _BYTES_PER_SLOT + 1)

    def enter(self, size: int) -> None:
        with self._change:
            self.wait(size)
            self._sizes.append(size)

    def leave(self, size: int) -> None:
        with self._change:
            self._sizes.remove(size)
            self._change.notify_all()

    def _fits(self, size: int) -> bool:
        has_memory = sum(self._sizes) + size <= self.slots * _BYTES_PER_SLOT
        return has_memory and len(self._sizes) < self.slots


def size_of(scan: Scan) -> int:
    """In bytes. Off the grid, the coil images may be far larger than the samples."""
    coil_images = math.prod((*scan.stack_shape, scan.coils, *scan.image_shape))
    return max(scan.kspace.nbytes, coil_images * scan.kspace.itemsize)


# Reads the scans in turn, and solves them side by side.


def run_batch(jobs: Sequence[Job], absent: Sequence[str], settings: ReconSettings) -> int:
    """Returns the exit status. `absent` has a message for each input that was not found."""
    for folder in {path.parent for job in jobs for path in job.outputs.asked_for().values()}:
        make_folder(folder)
    for message in absent:
        complain(message)
    with closing(ProgressBar(len(jobs))) as bar:
        tally = _Batch(jobs, settings, bar).run()
    failed, total = len(absent) + tally["failed"], len(absent) + len(jobs)
    if failed and total > 1:
        complain(f"{failed} of {total} scans failed")
    if left := total - failed - tally["done"]:
        complain(f"interrupted, with {counted(left, 'scan')} left; run the same command to go on")
        return INTERRUPTED
    return BAD_INPUT if failed else 0


class _Batch:
    def __init__(self, jobs: Sequence[Job], settings: ReconSettings, bar: ProgressBar) -> None:
        self._jobs, self._settings, self._bar = jobs, settings, bar
        self._room = Room()
        self._tally: Counter[str] = Counter()
        self._followers: set[Follower] = set()
        self._is_stopped = False

    def run(self) -> Counter[str]:
        with on_interrupt(self._stop):
            for job in self._jobs:
                self._room.wait()  # before reading, so that no scan waits beside a large one
                if not self._is_stopped:
                    with self._costing_only(job):
                        self._start(job)
            self._room.wait_until_empty()
        return self._tally

    def _stop(self) -> None:
        self._is_stopped = True
        for follower in self._followers.copy():
            follower.monitor.stop.set()

    def _start(self, job: Job) -> None:
        """Only this thread reads, since the readers change Python's filters of warnings."""
        stamps = Stamps(job)
        if (warnings := stamps.warnings_if_done()) is not None:
            with self._ending("done"):
                say(f"{printable(job.outputs.image)}: skipped, done already", sys.stdout)
                for warning in warnings:
                    warn(_about(job, warning))
            return
        job.check_outputs()
        check_not_of_another_scan(job)
        scan = job.read()
        set_up_memory(math.prod(scan.image_shape))
        self._room.enter(size := size_of(scan))
        done = in_background(lambda: self._solve(job, scan, stamps))
        done.add_done_callback(lambda _: self._room.leave(size))

    def _solve(self, job: Job, scan: Scan, stamps: Stamps) -> None:
        follower = Follower(job.outputs, lambda scans, _: self._bar.advance(scans))
        self._followers.add(follower)
        with self._costing_only(job, scan.warnings):
            try:
                if self._is_stopped:
                    return
                stamps.remove()
                outcome = carry_out(job, scan, self._settings, follower)
            except KeyboardInterrupt:  # it was stopped before there was anything to write
                return
            finally:
                self._followers.remove(follower)
                self._bar.advance(-follower.share)
            if outcome.reason != "interrupted":
                stamps.write(outcome.warnings)
            with self._ending("interrupted" if outcome.reason == "interrupted" else "done"):
                # A script or a log reads a batch as a table, with one line for each scan.
                say(outcome.summary(one_line=not sys.stdout.isatty()), sys.stdout)
                for warning in outcome.warnings:
                    warn(_about(job, warning))

    @contextmanager
    def _costing_only(self, job: Job, warnings: Sequence[str] = ()) -> Iterator[None]:
        """Reports a failure, after the `warnings` that may explain it, and lets the rest go on."""
        try:
            yield
        except Exception as error:
            unexpected = f"unexpected {type(error).__name__}; `spdhg recon` on it shows where"
            with self._ending("failed"):
                for warning in warnings:
                    warn(_about(job, warning))
                complain(_about(job, explained(error) or unexpected))

    @contextmanager
    def _ending(self, how: str) -> Iterator[None]:
        with self._bar.aside():
            self._tally[how] += 1
            yield
        self._bar.advance(1, f"{self._tally.total()} of {len(self._jobs)}")


def _about(job: Job, message: str) -> str:
    name = printable(job.source)
    return message if message.startswith((f"{name}:", f"{name} ")) else f"{name}: {message}"
