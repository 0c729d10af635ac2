"""Run tasks on a Dask cluster, and refuse workers that have another version of this package.

A worker may join at any time, so each task checks its own. The check cannot rely on the worker's
copy of the package. So it is sent as code, and all else as bytes that are unpacked only after it.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Future
from importlib import import_module
from typing import Any

from ..errors import SBCNError
from .tasks import Job

Reply = tuple[str, str | None, Any]
"""A worker's address, its version of the package if it has one, and its answer."""

# An import statement would count as one of the floors above, which the package's root imports.
_VERSION: str = import_module("colomoto_sbcn").__version__


class Cluster:
    """Offers a Dask client as an executor, whose results are replies for `answer_in`."""

    def __init__(self, client: Any) -> None:
        """Refuse the cluster if a worker that has already joined has another version."""
        self._client = client
        self._executor = client.get_executor(pure=False)
        version_there, self._work = _portable_functions(_VERSION)

        # A worker that is dying does not answer, and is no reason to stop.
        for worker, version in client.run(version_there, on_error="ignore").items():
            _check_version(worker, version)

    def share(self, job: Job) -> Any:
        """Put a job on the cluster, and return the future that stands for it."""
        from distributed.protocol.pickle import dumps

        # As a task's result the job reaches each worker once, and survives the loss of them all.
        return self._client.submit(bytes, dumps(job), pure=False)

    def submit(self, function: Callable[..., Any], job: Any, *arguments: Any) -> Future[Reply]:
        """Call `function` on a worker, with a job from `share` and the other arguments."""
        from distributed.protocol.pickle import dumps

        reply: Future[Reply] = self._executor.submit(self._work, job, dumps((function, arguments)))
        return reply


def answer_in(reply: Reply) -> Any:
    """Return the answer in a reply, or refuse its worker."""
    worker, version, answer = reply
    _check_version(worker, version)
    return answer


def unpack_and_call(job: bytes, call: bytes) -> Any:
    """Carry out on a worker what `Cluster.submit` has packed."""
    from distributed.protocol.pickle import loads

    function, arguments = loads(call)
    return function(_unpacked(job), *arguments)


@functools.lru_cache(maxsize=1)
def _unpacked(job: bytes) -> Any:
    from distributed.protocol.pickle import loads

    return loads(job)


def _check_version(worker: str, version: str | None) -> None:
    if version != _VERSION:
        found = f"has colomoto_sbcn {version}" if version else "cannot import colomoto_sbcn"
        raise SBCNError(
            f"Dask worker {worker} {found}, but this process has {_VERSION}. Install "
            f"colomoto-sbcn {_VERSION} on every worker, and restart the workers."
        )


def _portable_functions(version: str) -> tuple[Callable[[], str | None], Callable[..., Reply]]:
    """Return a function that finds a worker's version, and one that works only under `version`.

    Dask sends nested functions as code. They must use no global name from this package.
    """

    def version_there() -> str | None:
        try:
            package = import_module("colomoto_sbcn")
        except ImportError:
            return None
        # A stray folder of that name imports too, but has no version.
        return getattr(package, "__version__", None)

    def work(job: bytes, call: bytes) -> Reply:
        from distributed import get_worker

        found = version_there()
        if found != version:
            return get_worker().address, found, None
        from colomoto_sbcn.parallel.cluster import unpack_and_call

        return get_worker().address, found, unpack_and_call(job, call)

    return version_there, work
