"""Sharing members among the workers of a dask.distributed cluster."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from typing import Any

from fkpde.errors import ProblemError
from fkpde.model.checks import shown
from fkpde.tools.sweep.member import Job, Outcome, Task, sharing
from fkpde.tools.sweep.shipping import pack

#: Seconds to wait for a scheduler. Dask's own 30 is long to wait for news of a mistyped address.
CONNECT_TIMEOUT = 10


class ClusterPool:
    def __init__(self, job: Job, client: Any) -> None:
        """`client` is a `Client`, which is left open, or the address of a scheduler."""
        self._dask, packed = _distributed(), pack(job)
        self._owned = isinstance(client, str)
        if not self._owned and not isinstance(client, self._dask.Client):
            raise ProblemError(
                "client must be a dask.distributed.Client or the address of a scheduler, "
                f"not {shown(client)}."
            )
        self._client = self._connect(client) if self._owned else client
        # A task can be run again if its worker is lost; scattered data would be lost with it.
        self._job = self._client.submit(bytes, packed, pure=False)
        self._futures: dict[Any, Task] = {}

    def run(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        self._futures = {
            self._client.submit(run_member, self._job, t, pure=False): t for t in tasks
        }
        for future in self._dask.as_completed(list(self._futures), loop=self._client.loop):
            task = self._futures.pop(future)
            try:
                outcome = future.result()
            except Exception as error:  # it kills every worker that tries it, or was cancelled
                outcome = Outcome(task.number, failure=f"{type(error).__name__}: {error}")
            future.release()
            yield outcome

    def close(self) -> None:
        for future in [*self._futures, self._job]:
            future.release()
        if self._owned:
            self._client.close()

    def _connect(self, address: str) -> Any:
        try:
            return self._dask.Client(address, set_as_default=False, timeout=CONNECT_TIMEOUT)
        except (OSError, ValueError) as error:
            raise ProblemError(
                f"There is no Dask scheduler at {address!r} ({error}). Give the address that "
                "`dask scheduler` prints when it starts."
            ) from None


def run_member(packed: bytes, task: Task) -> Outcome:
    """Dask already runs a task on each core, so a task takes one thread."""
    job: Job = pickle.loads(packed)
    with sharing(1):
        return job.run(task)


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise ProblemError(
            'A sweep on a cluster needs Dask: pip install "dask[distributed]". Without a client '
            "or scheduler it runs on this machine."
        ) from None
    return distributed
