"""Where feeders run: local processes or a Dask cluster, both as executors of `concurrent.futures`."""

import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, Protocol

from pp_lineid.errors import LineIdError, OptionError, import_extra
from pp_lineid.fleet.feeders import Feeder
from pp_lineid.fleet.worker import Outcome, Settings, failed, run_feeder

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
CONNECT_TIMEOUT_S = 20
IDLE_TIMEOUT_S = 60  # so that workers do not outlive a job that was killed


class Pool(Protocol):
    def submit(self, feeder: Feeder, settings: Settings) -> Future[Outcome]: ...

    def room(self) -> int:
        """How many feeders to hand over at a time: enough to keep every worker busy."""

    def close(self, *, abort: bool) -> None: ...


def _prepare_process() -> None:
    from tqdm import tqdm

    tqdm.set_lock(threading.RLock())  # its default is a semaphore, which a killed process would leak


class LocalPool:
    """joblib's processes, which need no `if __name__ == "__main__"` in the user's script."""

    def __init__(self, workers: int | None, n_feeders: int) -> None:
        from joblib.externals import loky

        self._loky = loky
        self._workers = min(workers or loky.cpu_count(), n_feeders)
        self._executor = self._start()

    def _start(self) -> Any:
        return self._loky.ProcessPoolExecutor(
            self._workers, initializer=_prepare_process, timeout=IDLE_TIMEOUT_S, env=ONE_THREAD
        )

    def submit(self, feeder: Feeder, settings: Settings) -> Future[Outcome]:
        try:
            return self._executor.submit(run_feeder, feeder, settings)
        except self._loky.BrokenProcessPool:  # one dead process ends them all
            self.close(abort=True)
            self._executor = self._start()
            return self._executor.submit(run_feeder, feeder, settings)

    def room(self) -> int:
        return 2 * self._workers

    def close(self, *, abort: bool) -> None:
        self._executor.shutdown(kill_workers=abort)


class DaskPool:
    """Dask itself gives a dead worker's feeders to another."""

    def __init__(self, client: Any) -> None:
        distributed = import_extra("distributed", "cluster")
        self._is_ours = not isinstance(client, distributed.Client)
        if self._is_ours:
            try:
                client = distributed.Client(client, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
            except (OSError, TypeError, ValueError) as error:
                raise OptionError(f"No Dask scheduler answers at {client!r}: {error}") from error
        self._client, self._executor = client, client.get_executor(pure=False)
        self._until_recount = self._threads = 0

    def submit(self, feeder: Feeder, settings: Settings) -> Future[Outcome]:
        self._require_running()
        return self._executor.submit(run_feeder, feeder, settings)

    def room(self) -> int:
        """A backlog, so that an adaptive cluster sees a reason to grow."""
        if self._until_recount <= 0:
            self._require_running()
            self._until_recount = self._threads = sum(self._client.nthreads().values())
        self._until_recount -= 1
        return max(64, 4 * self._threads)

    def _require_running(self) -> None:
        if self._client.status != "running":
            raise LineIdError("The Dask scheduler is gone. Finished feeders are saved: run the job again.")

    def close(self, *, abort: bool) -> None:
        if abort and self._client.status == "running":
            self._executor.shutdown(wait=False)  # cancels what is left
        if self._is_ours:
            self._client.close()


def outcomes(pool: Pool, feeders: Iterable[Feeder], settings: Settings) -> Generator[Outcome, None, None]:
    """Each feeder's outcome, as it comes. The pool is closed afterwards, and at once on Ctrl-C."""
    is_done = False
    try:
        yield from _outcomes(pool, feeders, settings)
        is_done = True
    finally:
        pool.close(abort=not is_done)


def _outcomes(pool: Pool, feeders: Iterable[Feeder], settings: Settings) -> Iterator[Outcome]:
    """A feeder that kills its process takes others down with it.

    All of them are tried again one by one, and only one that dies alone has failed.
    """
    waiting, running, suspects = deque(feeders), dict[Future[Outcome], Feeder](), []
    while waiting or running:
        room = pool.room()
        while waiting and len(running) < room:
            feeder = waiting.popleft()
            running[pool.submit(feeder, settings)] = feeder
        done, _ = wait(running, 1, FIRST_COMPLETED)  # without a timeout, Windows would not see Ctrl-C
        for future in done:
            feeder = running.pop(future)
            if future.cancelled() or future.exception():
                suspects.append(feeder)
            else:
                yield future.result()
    for feeder in suspects:
        try:
            yield pool.submit(feeder, settings).result()
        except LineIdError:
            raise
        except Exception as error:
            yield failed(
                feeder,
                f"Its worker stopped twice ({type(error).__name__}). It may have run out of memory, or may "
                "lack pp-lineid.",
            )
