"""A worker process for slow work. In a thread, that work would hold the interpreter while a frame waits."""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, ParamSpec, TypeVar, cast

import pmud
from pmud.base.errors import RunError, os_reason

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _start_process() -> "subprocess.Popen[bytes]":
    """Run this module as a process, with pipes to its standard input and output."""
    search_path = os.pathsep.join(filter(None, [str(Path(pmud.__file__).parents[1]), os.environ.get("PYTHONPATH")]))
    variables = os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"}
    # In a process group of its own, it does not get the terminal's Ctrl-C, which is for the daemon.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=variables,
        process_group=0,
    )


def _ignore_the_daemons_signals() -> None:
    """systemd sends its signals to every process of a service. The daemon ends its workers when it is done."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)


class Worker:
    """The process starts at the first call, and again after it has died. It ends with its parent, even on kill -9."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        self._is_closed = False

    def call(self, function: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        """Run a function in the process, and wait for it. Use this from a thread, never from the work loop.

        The function, its arguments and its result must be fit for pickle. Its exception is raised here.
        RunError means that the process itself has failed.
        """
        with self._lock:
            process = self._running_process()
            assert process.stdin and process.stdout
            try:
                pickle.dump((function, args, kwargs), process.stdin, pickle.HIGHEST_PROTOCOL)
                process.stdin.flush()
                result, error = pickle.load(process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                raise RunError(f"its worker process ended with status {self._end()}") from None
            except BaseException:
                self._end()  # the pipe may hold half a message
                raise
        if error:
            raise error
        return cast(Result, result)

    def _running_process(self) -> "subprocess.Popen[bytes]":
        if self._process and self._process.poll() is not None:
            self._end()
        if self._is_closed:
            raise RunError("its worker process has been stopped")
        try:
            self._process = self._process or _start_process()
        except OSError as error:
            raise RunError(f"its worker process cannot be started: {os_reason(error)}") from None
        return self._process

    def _end(self) -> int | None:
        process = self._process
        self._process = None
        if process is None:
            return None
        process.kill()
        with suppress(OSError), process:  # this closes the pipes
            pass
        return process.wait()

    def stop(self) -> None:
        """Kill the process, and wait for nothing. A call that is under way raises RunError, as do all later ones."""
        self._is_closed = True
        if process := self._process:
            process.kill()

    def close(self) -> None:
        """Stop the process, and free its pipes."""
        self.stop()
        if self._lock.acquire(blocking=False):
            self._end()
            self._lock.release()


def _read_calls(calls: "queue.SimpleQueue[Any]") -> None:
    """This goes on during a call, so that the process ends as soon as its parent has gone."""
    try:
        while True:
            calls.put(pickle.load(sys.stdin.buffer))
    except (EOFError, pickle.UnpicklingError):
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        os._exit(1)


def _serve(results: BinaryIO) -> None:
    calls: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_read_calls, args=(calls,), daemon=True).start()
    while True:
        function, args, kwargs = calls.get()
        try:
            reply = pickle.dumps((function(*args, **kwargs), None), pickle.HIGHEST_PROTOCOL)
        except Exception as error:
            error.add_note(f"In the worker process:\n{traceback.format_exc()}")
            reply = pickle.dumps((None, error))
        del args, kwargs  # a record's samples may be large
        results.write(reply)
        results.flush()


if __name__ == "__main__":
    _ignore_the_daemons_signals()
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    with suppress(OSError):
        os.nice(5)
    pipe = sys.stdout.buffer
    sys.stdout = sys.stderr
    with suppress(BrokenPipeError):
        _serve(pipe)
    os._exit(0)
