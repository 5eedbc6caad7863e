"""One function over many tasks, on local processes or on a Dask cluster."""

import pickle
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import lru_cache, partial
from typing import Any

import cloudpickle

from eitkit.common.machine import runs_python
from eitkit.common.progress import progress_bar
from eitkit.linalg.threads import each_on_one_thread, one_thread, thread_count
from eitkit.workers.cluster import AGAIN, on_cluster


def spread(
    function: Callable[[Any, Any], Any],
    shared: Any,
    tasks: Sequence[Any],
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
) -> Iterator[tuple[int, Any]]:
    """Yield the number of each task and `function(shared, task)`, as soon as it is finished.

    A worker unpacks `shared` once, so a model in it is built once there, and it uses one thread.
    A task is taken from the sequence only shortly before it is due.

    Raises:
        ChildProcessError: Workers died, or cannot do the work.
    """
    if workers is not None and workers < 1:
        raise ValueError(f"workers must be at least 1, not {workers}.")
    count = min(workers or thread_count(), len(tasks))
    results: Generator[tuple[int, Any], None, None]
    if not tasks or (cluster is None and (count == 1 or not runs_python())):
        results = ((number, function(shared, task)) for number, task in enumerate(tasks))
    else:
        packed = cloudpickle.dumps(shared)  # a user's function may have no importable name
        calls = ((function, packed, number, task) for number, task in enumerate(tasks))
        results = _locally(calls, count) if cluster is None else on_cluster(_run, calls, cluster)
    with closing(results):
        yield from progress_bar(results, progress and len(tasks) > 1, total=len(tasks))


def on_threads(
    function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any], progress: bool = True
) -> Iterator[Any]:
    """Yield `function(shared, task)` for each task in order, with one task on each core."""
    count = thread_count()
    for start in progress_bar(range(0, len(tasks), count), progress):
        batch = [tasks[number] for number in range(len(tasks))[start : start + count]]
        yield from each_on_one_thread(partial(function, shared), batch)


def in_order(numbered: Iterator[tuple[int, Any]]) -> Iterator[Any]:
    """Yield results by their numbers 0, 1, 2, …, each once all before it have come."""
    waiting, due = {}, 0
    for number, result in numbered:
        waiting[number] = result
        while due in waiting:
            yield waiting.pop(due)
            due += 1


def _locally(calls: Iterable[Any], count: int) -> Generator[tuple[int, Any], None, None]:
    from joblib import Parallel, delayed, parallel_config
    from joblib.externals.loky.process_executor import BrokenProcessPool

    try:
        with parallel_config("loky", n_jobs=count, inner_max_num_threads=1):
            pool = Parallel(return_as="generator_unordered", batch_size=1)
        # Not within that block, whose settings would reach the caller's own uses of joblib.
        yield from pool(delayed(_run)(*call) for call in calls)
    except BrokenProcessPool:
        raise ChildProcessError(
            f"A worker was killed, perhaps for lack of memory. {AGAIN}, with fewer workers if so."
        ) from None


def _run(
    function: Callable[[Any, Any], Any], packed: bytes, number: int, task: Any
) -> tuple[int, Any]:
    with one_thread():
        return number, function(_unpacked(packed), task)


@lru_cache(1)
def _unpacked(packed: bytes) -> Any:
    return pickle.loads(packed)  # from `spread`, never from a file
