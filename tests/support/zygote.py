"""Starts commands and daemons by forking a process that has loaded the product already. Linux only.

The tests start thousands of them, and nearly all of a start is imports. Each is still a process of its own, with its
own arguments, environment and files. A forked command forks the daemons that it starts, too.
"""

import ctypes
import gc
import io
import json
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import traceback
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

PLANARIA = [sys.executable, "-P", "-m", "planaria.cli"]

_LOADED = [
    *(f"planaria.{role}.daemon" for role in ("node", "coordinator", "gateway")),
    *("planaria.client", "planaria.deploy.local.cluster", "planaria.placement.spread.plan", "planaria.cli.main"),
    *("planaria.deploy.dashboard_backend", "planaria.placement.cost.plan", "planaria.placement.latency.plan"),
    *("planaria.placement.formats.native", "planaria.runtime.toml_editor", "planaria.deploy.provision.join"),
    *("sqlalchemy.dialects.sqlite", "alembic.command", "alembic.config", "encodings.idna", "rich.progress"),
]

# A forked process cannot change the effect of these variables, which were read when the zygote started.
_READ_AT_START = ("PYTHON", "LD_", "MALLOC_", "LC_", "LANG", "TZ", "PLANARIA_KERNEL")

_ROOM_FOR_ARGUMENTS = " " * 4000  # see `_show_arguments`


class Forked:
    """The part of `Popen` that is used. The connection delivers the process id, and later the exit code."""

    def __init__(self, connection, pipes):
        self._connection = connection
        self.stdin, self.stdout, self.stderr = pipes
        self.returncode = None
        self.pid = int(connection.recv(32))

    def __del__(self):
        self._connection.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for pipe in filter(None, (self.stdout, self.stderr, self.stdin)):
            with suppress(BrokenPipeError):
                pipe.close()
        self.wait()

    def poll(self):
        return self.wait() if select.select([self._connection], [], [], 0)[0] else None

    def wait(self):
        if self.returncode is None:
            self.returncode = int(self._connection.recv(32))
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class Zygote:
    def __init__(self, address, environment):
        self.address = address
        self._environment = environment

    def can_start(self, command, environment):
        def fixed(variables):
            return {name: value for name, value in variables.items() if name.startswith(_READ_AT_START)}

        return command[: len(PLANARIA)] == PLANARIA and fixed(environment) == fixed(self._environment)

    def shell_command(self):
        """What a shell runs in place of `PLANARIA`. It must not change the variables that are read at the start."""
        return [sys.executable, "-IS", str(Path(__file__).with_name("zygote_client.py")), self.address, *PLANARIA]

    def popen(self, command, **options):
        """A fork where that is possible, and otherwise a new process."""
        if self.can_start(command, options.get("env", os.environ)):
            return self.start(command, **options)
        return subprocess.Popen(command, **options)

    def start(self, command, *, stdin=subprocess.DEVNULL, stdout=1, stderr=2, cwd=None, env=None, injections=(), **_):
        """`injections` are (module, function, arguments...), to call before the command."""
        request = {
            "command": list(map(os.fspath, command)),
            "cwd": os.fspath(cwd or os.getcwd()),
            "environment": dict(os.environ if env is None else env),
            "injections": injections,
        }
        connection = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        connection.connect(self.address)
        with ExitStack() as stack:
            streams = [
                _open_stream(stack, stdin, "wb"),
                *(_open_stream(stack, each, "rb") for each in (stdout, stderr)),
            ]
            descriptors, pipes = zip(*streams, strict=True)
            socket.send_fds(connection, [json.dumps(request).encode()], descriptors)
        return Forked(connection, pipes)


def _open_stream(stack, stream, own_mode):
    """The child's descriptor for what `Popen` would take as a stream, and this process's end if it is a pipe."""
    if stream == subprocess.DEVNULL:
        return stack.enter_context(open(os.devnull, "r+b")).fileno(), None
    if stream == subprocess.PIPE:
        reading, writing = os.pipe()
        own, childs = (writing, reading) if own_mode == "wb" else (reading, writing)
        stack.callback(os.close, childs)
        return childs, open(own, own_mode)
    return stream if isinstance(stream, int) else stream.fileno(), None


def starting_with(start):
    """Give the launcher another way to start its processes."""
    launcher = import_module("planaria.deploy.local.processes")
    return mock.patch.object(launcher, "subprocess", SimpleNamespace(**vars(subprocess) | {"Popen": start}))


@contextmanager
def open_zygote(*modules, **variables):
    """`modules` are loaded too, and `variables` are added to its environment."""
    with (
        tempfile.TemporaryDirectory(dir="/tmp") as directory,
        socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener,
    ):
        address = f"{directory}/zygote"
        listener.bind(address)
        listener.listen(128)
        command = [sys.executable, __file__, str(listener.fileno()), _ROOM_FOR_ARGUMENTS, *modules]
        environment = os.environ | variables | {"OPENBLAS_NUM_THREADS": "1"}
        with subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()], env=environment):
            listener.close()
            yield Zygote(address, dict(os.environ))


def _show_arguments(command):
    """Overwrite what the system shows as this process's arguments, by which the launcher recognizes it."""
    start, end = map(int, Path("/proc/self/stat").read_text().rpartition(")")[2].split()[45:47])
    with open("/proc/self/mem", "r+b", buffering=0) as memory:
        memory.seek(start)
        memory.write(b"\0".join(map(os.fsencode, command))[: end - start - 1].ljust(end - start, b"\0"))


def _reopen_streams():
    """Python's objects remember what kind of file each descriptor was."""
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        old = getattr(sys, name)
        buffering = 0 if isinstance(old.buffer, io.RawIOBase) else -1
        binary = open(descriptor, old.buffer.mode, buffering, closefd=False)  # noqa: SIM115
        options = {"line_buffering": old.line_buffering, "write_through": old.write_through}
        setattr(sys, name, io.TextIOWrapper(binary, old.encoding, old.errors, **options))


def _enter_namespace(descriptor):
    own = Path("/proc/self/ns", os.readlink(f"/proc/self/fd/{descriptor}").partition(":")[0])
    if not os.path.samestat(own.stat(), os.fstat(descriptor)):
        assert ctypes.CDLL(None).setns(descriptor, 0) == 0
    os.close(descriptor)


def _run_command(request, descriptors, connection):
    """The descriptors are the three streams, and then any namespaces."""
    os.setsid()
    for target, source in enumerate(descriptors[:3]):
        os.dup2(source, target)
        os.close(source)
    _reopen_streams()
    for namespace in descriptors[3:]:
        _enter_namespace(namespace)
    os.chdir(request["cwd"])
    os.environ.clear()
    os.environ.update(request["environment"])
    tempfile.tempdir = None
    _show_arguments(request["command"])
    connection.send(b"%d" % os.getpid())
    connection.close()
    sys.argv[1:] = request["command"][len(PLANARIA) :]
    try:
        for module, name, *arguments in request["injections"]:
            getattr(import_module(module), name)(*arguments)
        sys.modules["planaria.cli.main"].main()
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def _supervise(connection):
    """Fork the command, wait for it, and report its exit code."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    message, descriptors, _, _ = socket.recv_fds(connection, 1 << 18, 6)
    pid = os.fork()
    if pid == 0:
        _run_command(json.loads(message), descriptors, connection)
    for descriptor in (*descriptors, 0, 1, 2):
        os.close(descriptor)
    with suppress(OSError):
        connection.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    os._exit(0)


def _warm_up(modules):
    """Load what the commands and daemons would, each for itself. Some libraries load more of theirs at first use."""
    for module in (*_LOADED, *modules):
        import_module(module)
    root = import_module("typer.main").get_command(sys.modules["planaria.cli.main"].build(None))
    root.commands["ls"].make_context("ls", ["bucket", "--json"])


def _serve(listener, modules):
    gc.disable()  # nearly all that imports allocate is kept
    _warm_up(modules)
    starting_with(Zygote(listener.getsockname(), dict(os.environ)).popen).start()
    gc.freeze()
    gc.enable()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:  # stdin closes when the tests end
        with listener.accept()[0] as connection:
            if os.fork() == 0:
                listener.close()
                _supervise(connection)


if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])  # tests/, as pytest has it
    _serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[3:])
