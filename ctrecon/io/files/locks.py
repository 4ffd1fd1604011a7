"""Locks between processes, on file systems with and without `flock`.

`FileLock` alone fails on NFS with no lock daemon, and on Lustre falls back to a lock that outlives
a killed run on another node. It also leaves its file behind.
"""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout, lock_descriptor

from ctrecon.errors import InputError
from ctrecon.support.notes import notes

# Lustre mounted without flock, NFS without its lock daemon, FUSE, and Cray's DVS (524).
NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524}
LEASE_SECONDS = 30.0


@contextmanager
def holding(path: Path, out: Path, wait_seconds: float = 0) -> Iterator[None]:
    """Hold the lock file `path`, which guards `out`, and leave no file behind.

    The system frees the lock of a killed process. Without `flock`, its lease runs out.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        take = _system_lock if _has_flock(path.parent) else _lease
        lock = take(path, wait_seconds)
    except Timeout:
        raise InputError(f"another run is writing {out}; wait for it or change --out") from None
    except OSError as error:
        raise InputError(f"cannot write in {path.parent}: {error.strerror}") from None
    try:
        yield
    finally:
        if take is _system_lock:  # a lease removes its own file
            with suppress(OSError):
                path.unlink()
        lock.release()


def _has_flock(folder: Path) -> bool:
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            lock_descriptor(probe.fileno(), blocking=False)
        except OSError as error:
            return error.errno not in NO_FLOCK
    return True


def _system_lock(path: Path, wait_seconds: float) -> BaseFileLock:
    opened: list[os.stat_result] = []
    lock = FileLock(path, on_acquired=lambda descriptor: opened.append(os.fstat(descriptor)))
    while True:
        lock.acquire(timeout=wait_seconds)
        # On NFS, a file that its last holder removed while we had it open can still be locked.
        with suppress(FileNotFoundError):
            if os.path.samestat(opened[-1], path.stat()):
                return lock
        lock.release()


def _lease(path: Path, wait_seconds: float) -> BaseFileLock:
    lease = SoftFileLease(path, lease_duration=LEASE_SECONDS)
    try:
        lease.acquire(timeout=wait_seconds)
    except Timeout:
        # Only by watching a lease go unrenewed can we tell that a run on another node is dead.
        notes.info(
            "Waiting %g s to see whether the run that locked the output lives", LEASE_SECONDS
        )
        lease.acquire(timeout=1.5 * LEASE_SECONDS)
    return lease
