"""On PYTHONPATH, takes from every Python process the names that Windows lacks."""

import os
import select
import selectors
import signal
import subprocess
import sys

# These choose their calls when they are imported, as they would on Windows.
import asyncio  # isort: skip
import psutil  # isort: skip

assert selectors and asyncio
_kill = int(signal.SIGKILL)
psutil.Process.kill = lambda self: self.send_signal(_kill)
subprocess.Popen.kill = lambda self: self.send_signal(_kill)

for module, names in {
    os: "killpg setsid setpgid getpgid fork geteuid sched_getaffinity mkfifo O_NONBLOCK",
    select: "poll epoll",
    signal: "SIGKILL SIGHUP SIGALRM SIGUSR1 SIGUSR2 SIGXFSZ alarm setitimer pthread_sigmask",
}.items():
    for name in names.split():
        if hasattr(module, name):
            delattr(module, name)
for name in ("fcntl", "resource", "pty", "termios"):
    sys.modules[name] = None

_start = subprocess.Popen.__init__


def _start_without_posix(self, *arguments, **options):
    if options.get("preexec_fn") or options.get("pass_fds"):
        raise ValueError("not supported on Windows")
    _start(self, *arguments, **{**options, "start_new_session": False})


subprocess.Popen.__init__ = _start_without_posix
