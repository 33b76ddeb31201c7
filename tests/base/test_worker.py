"""The worker process, with real processes."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from pmud.base.errors import RunError
from pmud.base.worker import Worker
from tests.support.daemon import wait_for


def is_running(pid):
    try:
        return ") Z " not in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return False


def test_a_call_runs_in_one_other_process_and_its_exception_comes_back():
    with closing(Worker()) as worker:
        pid = worker.call(os.getpid)
        with pytest.raises(FileNotFoundError):
            worker.call(os.stat, "/no such file")
        worker.call(print, "this must not reach the pipe", flush=True)
        assert worker.call(bytes.upper, b"a" * 10**6) == b"A" * 10**6
        assert worker.call(os.getpid) == pid != os.getpid()
    assert not is_running(pid)


def test_a_process_that_dies_fails_one_call_and_is_started_again():
    with closing(Worker()) as worker:
        with pytest.raises(RunError, match="ended with status"):
            worker.call(os._exit, 3)
        pid = worker.call(os.getpid)
        os.kill(pid, signal.SIGKILL)
        wait_for(lambda: not is_running(pid))
        assert worker.call(os.getpid) != pid


def test_closing_ends_a_call_that_is_under_way():
    worker = Worker()
    worker.call(os.getpid)
    with ThreadPoolExecutor(1) as threads:
        call = threads.submit(worker.call, time.sleep, 600)
        worker.close()
        with pytest.raises(RunError):
            call.result(60)


def test_a_busy_worker_ends_when_its_parent_is_killed():
    script = (
        "from pmud.base.worker import *; import time; w = Worker(); print(w.call(os.getpid)); w.call(time.sleep, 600)"
    )
    with subprocess.Popen([sys.executable, "-uc", script], stdout=subprocess.PIPE) as parent:
        pid = int(parent.stdout.readline())
        parent.kill()
    wait_for(lambda: not is_running(pid))
