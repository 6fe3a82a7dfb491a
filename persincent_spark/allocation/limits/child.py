"""One call in a process of its own, which the caller can interrupt at any moment."""

import ctypes
import os
import pickle
import signal
import sys
from collections.abc import Callable
from subprocess import PIPE, Popen
from typing import TypeVar

from persincent_spark.errors import RunError

T = TypeVar("T")
PR_SET_PDEATHSIG = 1  # Linux: the signal that a process gets when its parent ends


def call_in_child(function: Callable[[], T], name: str) -> T:
    """The result of a `function` that can be pickled. `name` stands for it in an error.

    Not `multiprocessing`: that would run the user's script again, or fork a process with threads.
    """
    command = [sys.executable, "-P", "-W", "ignore", "-m", __name__, str(os.getpid())]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with Popen(command, stdin=PIPE, stdout=PIPE, stderr=PIPE, env=env) as child:
        try:
            reply, errors = child.communicate(pickle.dumps(function))
        finally:
            child.kill()
            child.wait()
    if child.returncode < 0:
        raise RunError(f"{name} was ended by signal {-child.returncode}: did memory run out?")
    if child.returncode > 0:
        last_line = errors.decode(errors="replace").strip().rpartition("\n")[2]
        raise RunError(f"{name} failed with status {child.returncode}: {last_line}")
    result: T = pickle.loads(reply)
    return result


def _serve(parent: int) -> None:
    """The child's side: a pickled function on standard input, its result on standard output."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # what Ctrl-C means is for the parent to say
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        if os.getppid() != parent:  # it was killed while this process started
            return
    with open(os.dup(1), "wb") as reply:
        os.dup2(2, 1)  # what the function prints must not spoil the reply
        function = pickle.load(sys.stdin.buffer)
        pickle.dump(function(), reply)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
