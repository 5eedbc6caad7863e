"""Run calls on a Dask cluster, and stop with a plain error where Dask would wait for ever."""

import pickle
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any

AGAIN = "The finished work is kept. Run the same command again to resume"

PATIENCE = 120.0
"""The seconds for which a cluster may have no worker, as one that is still starting."""

_POLL = 1.0  # seconds between looks at the cluster
_AHEAD = 3  # calls that are submitted for each of its threads


def on_cluster(
    function: Callable[..., Any], calls: Iterable[tuple[Any, ...]], address: str
) -> Generator[Any, None, None]:
    """Yield `function(*call)` for each call, as they finish. Workers may come and go meanwhile.

    Raises:
        ChildProcessError: The scheduler gave a call up or is gone, or no worker can do the work.
    """
    with _client(address) as client, client.as_current():
        from distributed import KilledWorker, wait

        remaining, running, staffed = iter(calls), set[Any](), time.monotonic()
        try:
            while True:
                if threads := sum(client.nthreads().values()):
                    staffed = time.monotonic()
                elif time.monotonic() - staffed > PATIENCE:
                    raise ChildProcessError(
                        f"The cluster at {address} has had no worker for {PATIENCE:.0f} s. {AGAIN} "
                        "once it has one."
                    )
                more = islice(remaining, max(_AHEAD * max(threads, 1) - len(running), 0))
                running |= {
                    client.submit(pickle.loads, _pickled_call(function, call), pure=False)
                    for call in more
                }
                if not running:
                    return
                try:
                    done, running = wait(running, _POLL, "FIRST_COMPLETED")
                except TimeoutError:
                    continue
                for future in sorted(done, key=lambda future: future.status != "finished"):
                    yield future.result()
        except KilledWorker:
            raise ChildProcessError(
                "The scheduler gave a task up, after the workers that ran it had died, perhaps for "
                f"lack of memory. {AGAIN}."
            ) from None
        except ChildProcessError:
            raise
        except (Exception, CancelledError) as error:
            raise _explained(error, client, address) from None


def _pickled_call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes:
    """Return bytes whose unpickling makes the call.

    Dask would unpickle a plain call as it passes it on, and a scheduler or worker without eitkit
    would crash. This way the task itself fails, with an ImportError.
    """

    class Call:
        def __reduce__(self) -> tuple[Any, ...]:
            return function, arguments

    return pickle.dumps(Call())


def _explained(error: BaseException, client: Any, address: str) -> BaseException:
    """Return a plain error for a fault of the cluster, and the task's own for any other."""
    if isinstance(error, ImportError):
        return ChildProcessError(
            f"The cluster at {address} cannot load eitkit, or a module of yours ({error}). "
            f"Install the same version of it for each worker. {AGAIN}."
        )
    if (
        isinstance(error, CancelledError | ConnectionError)
        or client.status != "running"
        or _is_lost(error)
    ):
        return ChildProcessError(
            f"The scheduler at {address} is gone, or dropped the work. {AGAIN}."
        )
    return error


def _is_lost(error: BaseException) -> bool:
    from distributed.comm import CommClosedError

    return isinstance(error, CommClosedError) or "trying to connect" in str(error)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            'A cluster needs Dask. Install it: pip install "dask[distributed]"'
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise ValueError(
            f"No Dask scheduler answers at {address}. Start one, or check the address."
        ) from None
