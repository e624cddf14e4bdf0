"""One run of nats-server as this node's child.

Invariants:
- The broker ends when a pipe from the node closes, so it does not outlive a node that is killed.
- No signal is sent to a recorded process id. A shell in the broker's own process group waits on the pipe, and then
  kills that group, whose id cannot be reused while the shell is in it.
- Its files, which include its password, are in a directory that only this user can read. That is in memory where the
  system offers it, and never in the data directory, so a sick disk does not hold the broker up.
"""

import asyncio
import logging
import os
import shutil
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

import psutil

from ..protocol.errors import Unavailable, describe

log = logging.getLogger(__name__)

_START_SECONDS = 10
_EXIT_SECONDS = 2
_READY = "Server is ready"
_SCRIPT = """
exec 3<&0
(read -r _ <&3; command -p rm -rf "$1"; kill -s KILL 0) > /dev/null 2>&1 &
exec "$0" --config "$1/broker.conf" --logtime=false < /dev/null 3<&-
"""


class BrokerProcess:
    def __init__(self, pid: int, output: asyncio.StreamReader) -> None:
        self.pid = pid
        self._output = output

    async def wait_until_ready(self) -> None:
        last_line = "it printed nothing"
        while line := await self._next_line():
            if line.endswith(_READY):
                return
            last_line = line
        raise Unavailable(last_line.rpartition("[FTL] ")[2])

    async def wait(self) -> None:
        """Until it exits."""
        while line := await self._next_line():
            log.debug("the broker logged", extra={"line": line})

    def has_clients(self) -> bool:
        """Blocks. In doubt, it has."""
        try:
            connections = psutil.Process(self.pid).net_connections("tcp")
        except (psutil.Error, OSError):
            return True
        return any(connection.status == psutil.CONN_ESTABLISHED for connection in connections)

    async def _next_line(self) -> str | None:
        while True:
            with suppress(ValueError):  # a line that is too long is skipped
                line = await self._output.readline()
                if not line:
                    return None
                if text := line.decode(errors="replace").strip():
                    return text


@asynccontextmanager
async def running(program: str, configuration: Callable[[Path], bytes]) -> AsyncIterator[BrokerProcess]:
    """A broker that listens. `configuration` is given its store's directory. Raises Unavailable, with a clause."""
    with ExitStack() as stack:
        try:
            directory = Path(tempfile.mkdtemp(prefix="planaria-broker-", dir=_memory_directory()))
            stack.callback(shutil.rmtree, directory, ignore_errors=True)
            (directory / "broker.conf").touch(mode=0o600)
            (directory / "broker.conf").write_bytes(configuration(directory / "store"))
            child = await asyncio.create_subprocess_exec(
                *("/bin/sh", "-c", _SCRIPT, program, directory),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.STDOUT,
                env={},  # the node's may hold its secrets
                start_new_session=True,
            )
        except OSError as error:
            raise Unavailable(describe(error)) from None
        assert child.stdin and child.stdout
        try:
            process = BrokerProcess(child.pid, child.stdout)
            try:
                await asyncio.wait_for(process.wait_until_ready(), _START_SECONDS)
            except TimeoutError:
                raise Unavailable(f"it was not ready within {_START_SECONDS} s") from None
            yield process
        finally:
            child.stdin.close()
            with suppress(TimeoutError):
                await asyncio.wait_for(child.wait(), _EXIT_SECONDS)


def _memory_directory() -> str | None:
    """systemd names the first, and empties it when the service ends. None stands for the usual temporary directory."""
    candidates = (os.environ.get("RUNTIME_DIRECTORY", "").partition(":")[0], "/dev/shm")
    return next((path for path in candidates if os.access(path, os.W_OK | os.X_OK)), None)
