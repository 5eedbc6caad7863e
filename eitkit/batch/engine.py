"""One function over many tasks. joblib schedules; Dask takes over when given an address."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import lru_cache
from typing import Any

from joblib import Parallel, delayed, parallel_config
from tqdm import tqdm

from eitkit.linalg.threads import one_thread, thread_count


def spread(
    function: Callable[[Any, Any], Any],
    shared: Any,
    tasks: Sequence[Any],
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
) -> Iterator[Any]:
    """`function(shared, task)` for each task, in order, as the results come in.

    A worker unpacks `shared` once, so a model in it is built once there, and it uses one thread.
    """
    if workers is not None and workers < 1:
        raise ValueError(f"workers must be at least 1, not {workers}.")
    count = min(workers or thread_count(), len(tasks))
    with ExitStack() as stack:
        results: Iterator[Any]
        if not tasks or (cluster is None and count == 1):
            results = (function(shared, task) for task in tasks)
        else:
            if cluster is None:
                stack.enter_context(parallel_config("loky", n_jobs=count, inner_max_num_threads=1))
            else:
                stack.enter_context(_client(cluster))
                stack.enter_context(parallel_config("dask", n_jobs=-1))
            packed = pickle.dumps(shared)
            calls = (delayed(_run)(function, packed, task) for task in tasks)
            results = Parallel(return_as="generator", batch_size=1)(calls)
        hidden = not progress or len(tasks) < 2 or None
        yield from tqdm(results, total=len(tasks), delay=1, leave=False, disable=hidden)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            'A cluster needs Dask. Install it: pip install "dask[distributed]"'
        ) from None
    try:
        return Client(address, timeout=10)
    except (OSError, ValueError):
        raise ValueError(
            f"No Dask scheduler answers at {address}. Start one, or check the address."
        ) from None


def _run(function: Callable[[Any, Any], Any], packed: bytes, task: Any) -> Any:
    with one_thread():
        return function(_unpacked(packed), task)


@lru_cache(1)
def _unpacked(packed: bytes) -> Any:
    return pickle.loads(packed)  # from `spread`, never from a file
