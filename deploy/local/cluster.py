"""A cluster on this machine: one process for each node, the coordinator, the broker and the S3 gateway.

Nothing supervises the processes. cluster.json (state.py) says which ones the cluster has, and pid files (processes.py)
say which are running. A node is in one of three states:

- new or wiped: it is in `nodes` and `needs_data_dir`, and its next start creates an empty data directory;
- established: it is in `nodes` alone, and refuses to start if its data directory is missing;
- retired: it is in `retired`. It is never started again, and its name is never reused.

Invariants:

- Whatever changes the state, or starts or stops a process, holds the lock file. A second command fails at once.
- A node and a service's port are saved before the process starts, so `down` finds whatever was started.
- Only a node in `needs_data_dir` is given a data directory, so an unmounted disk is not mistaken for an empty one.
- A start that fails kills the processes that it started, unless only nodes or the gateway exited.

If a command crashes, its lock is released, cluster.json is the old version or the new, and the processes run on.

- After a crash in `up`, `add` or `start`, `up` starts what is missing, and creates the default bucket if that is still
  due. It does not remember a topology that was not yet applied, or a rebalance that was not yet asked for.
- A crash in `kill --wipe` may leave a node without its data that is not in `needs_data_dir`. Wipe it again.
- A crash inside `without_coordinator` leaves the coordinator stopped.
"""

import asyncio
import os
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count, islice
from urllib.parse import unquote, urlsplit

import msgspec

from ...client.session import connected
from ...placement.topology import Topology, is_broker_url
from ...protocol import limits
from ...protocol.errors import BadRequest, Conflict, NotFound, PlanariaError
from ...protocol.ids import new_id
from ...protocol.messages import client_api, operator_api
from ...runtime.durable import lock_file, make_directory
from ...runtime.text import join_names, pluralize
from . import nats, processes, services
from .state import BROKER, COORDINATOR, GATEWAY, SERVICES, Home, LocalClusterState

DEFAULT_NODES = 10
MIN_NODES = 2
MAX_NODES = 200
DEFAULT_BUCKET = "default"

_REQUIRED = frozenset({BROKER, COORDINATOR})  # a start fails as a whole without these


class LocalCluster:
    """Every method blocks, and none may be called inside an event loop."""

    def __init__(self, home: str | os.PathLike[str], warn: Callable[[str], None] = lambda _: None) -> None:
        self.home = Home.at(home)
        self._warn = warn  # told of what was changed unasked

    def names(self) -> list[str]:
        """Every process of the cluster, whether it is running or not."""
        return services.process_names(self.home.load())

    def pid(self, name: str) -> int | None:
        process = processes.find(self.home, name)
        return process.pid if process else None

    def up(
        self,
        nodes: int | None = None,
        topology: Topology | None = None,
        broker: str | None = None,
        catalog: str | None = None,
        *,
        gateway: bool | None = None,
    ) -> list[str]:
        """Create the cluster if there is none, and start whatever is not running. Returns what was started.

        A cluster has an S3 gateway unless `gateway` is False, and remembers that choice.
        """
        if nodes is not None and topology is not None:
            raise BadRequest("A topology names the nodes, so give either --nodes or --topology.")
        services.check_client_settings(self.home)
        is_new = not self.home.exists()
        if is_new:
            _add_requested_nodes(LocalClusterState(), nodes, topology)  # refuses a bad request before any file exists
        make_directory(self.home.root)
        with self._locked_state(LocalClusterState() if is_new else None) as state:
            added = _add_requested_nodes(state, nodes, topology)
            self._set_broker_and_catalog(state, broker, catalog)
            if gateway is not None:
                state.gateway = gateway
            if not state.gateway:
                processes.stop(self.home, [GATEWAY], graceful=True)
            self.home.save(state)
            started = self._start(state, services.process_names(state))
            if topology is not None or (added and state.default_bucket_created):
                asyncio.run(self._rebalance(topology))
            if not state.default_bucket_created:
                asyncio.run(self._create_default_bucket())
                state.default_bucket_created = True
                self.home.save(state)
            return started

    def start(self, names: Sequence[str]) -> list[str]:
        """Returns what was started. That includes other processes, if a service had to take a new port."""
        with self._locked_state() as state:
            return self._start(state, self.check_names(names))

    def add(self, node_count: int = 1) -> list[str]:
        """Start new nodes under the next free names."""
        with self._locked_state() as state:
            if node_count < 1:
                raise BadRequest(f"Cannot add {node_count} nodes. To remove one, run `planaria node drain NAME`.")
            return self._add_and_start(state, _new_names(state, node_count))

    def adopt(self, topology: Topology) -> list[str]:
        """Start the storing nodes of a topology that the cluster does not have yet."""
        with self._locked_state() as state:
            return self._add_and_start(state, [name for name in topology.storing if name not in state.nodes])

    def kill(self, names: Sequence[str], *, wipe: bool = False) -> list[str]:
        """Send SIGKILL, and with `wipe` delete the data too. Returns the processes that were running."""
        with self._locked_state() as state:
            names = self.check_names(names)
            if wipe and COORDINATOR in names and state.catalog_url:
                raise BadRequest("The catalog is in a database of your own, which --wipe does not touch. Leave it out.")
            killed = processes.stop(self.home, names, graceful=False)
            if wipe:
                for name in names:
                    self._wipe(state, name)
            return killed

    def update_broker(self) -> None:
        """Restart the general broker if its password has changed. One of the user's own is theirs to change."""
        with self._locked_state() as state:
            if not state.broker_url and not nats.has_newest_password(self.home, state):
                processes.stop(self.home, [BROKER], graceful=True)
                self._start(state, [BROKER])

    def retire(self, name: str) -> None:
        """Stop a node that was removed from the cluster, and never start it again. Its data directory stays."""
        with self._locked_state() as state:
            if name in state.nodes:
                processes.stop(self.home, [name], graceful=True)
                state.nodes.remove(name)
                state.retired.append(name)
                self.home.save(state)

    def down(self) -> list[str]:
        """Stop everything, and keep the data. The coordinator goes first, so that it marks no node as down."""
        with self._locked_state() as state:
            stopped = processes.stop(self.home, [GATEWAY, COORDINATOR], graceful=True)
            return stopped + processes.stop(self.home, [*state.nodes, *SERVICES], graceful=True)

    @contextmanager
    def without_coordinator(self) -> Iterator[LocalClusterState]:
        """Stop the coordinator for the block. If it was running, it starts again with the state as last saved."""
        with self._locked_state() as state:
            stopped = processes.stop(self.home, [COORDINATOR], graceful=True)
            try:
                yield state
            finally:
                if stopped:
                    self._start(self.home.load(), stopped)

    def check_names(self, names: Iterable[str]) -> list[str]:
        """The names without repeats. Raises NotFound unless each is a process of this cluster."""
        known = self.names()
        requested = list(dict.fromkeys(names))
        if unknown := [name for name in requested if name not in known]:
            raise NotFound(f"The local cluster has no {join_names(unknown)}. It has {join_names(known, 24)}.")
        return requested

    @contextmanager
    def _locked_state(self, initial: LocalClusterState | None = None) -> Iterator[LocalClusterState]:
        """Hold the lock, and yield the saved state, or `initial` if none is saved yet. The caller saves its changes."""
        if initial is None:
            self.home.load()  # raises NotFound if there is no cluster, and so no directory for the lock
        lock = lock_file(self.home.root / "lock", "Another `planaria cluster` command is at work. Wait for it to end.")
        try:
            yield initial if initial and not self.home.exists() else self.home.load()
        finally:
            os.close(lock)

    def _wipe(self, state: LocalClusterState, name: str) -> None:
        with suppress(FileNotFoundError):
            shutil.rmtree(self.home.catalog_dir if name == COORDINATOR else self.home.data_dir(name))
        if name in state.nodes and name not in state.needs_data_dir:
            state.needs_data_dir.append(name)
            self.home.save(state)

    def _set_broker_and_catalog(self, state: LocalClusterState, broker: str | None, catalog: str | None) -> None:
        """If either changes, stop the processes that use the old one, so that they start with new settings."""
        before = msgspec.structs.replace(state)
        if broker is not None:
            _set_broker(state, broker)
            if state != before:
                state.broker_set_at = time.time()
        if catalog is not None and catalog != state.catalog_url:
            if state.default_bucket_created:
                raise Conflict(
                    "This cluster has a catalog already, and an empty one would hide its objects. "
                    "Move it with `planaria catalog move URL`."
                )
            state.catalog_url = _absolute_catalog_url(catalog)
        if state != before:
            processes.stop(self.home, [COORDINATOR, *state.nodes, BROKER], graceful=True)

    def _add_and_start(self, state: LocalClusterState, names: Sequence[str]) -> list[str]:
        _add_nodes(state, names)
        self.home.save(state)
        return self._start(state, names)

    def _start(self, state: LocalClusterState, names: Sequence[str]) -> list[str]:
        """Start those of these processes that are not running, and return the names of all that were started."""
        all_names = services.process_names(state)
        displaced = processes.stop(self.home, processes.find_with_old_home(self.home, all_names), graceful=True)
        if displaced:
            self._warn("The cluster's directory was moved while it ran, so its processes are started again.")
        running = {name for name in all_names if self.pid(name)}
        to_start = {name for name in (*names, *displaced) if name not in running}
        old_ports = dict(state.ports)
        port_changed = services.assign_ports(state, to_start.intersection(SERVICES))
        for message in services.describe_new_ports(old_ports, state):
            self._warn(message)
        if port_changed:  # the running processes would keep calling the old port, so they restart
            callers = [name for name in reversed(all_names) if name != BROKER]
            to_start.update(processes.stop(self.home, callers, graceful=True))
        self.home.save(state)
        if COORDINATOR in state.ports:
            services.write_client_settings(self.home, state)
        ordered = sorted((name for name in all_names if name in to_start), key=_start_order)
        coordinator_runs = COORDINATOR in to_start | running
        launches = [
            services.prepare_launch(self.home, state, name, coordinator_runs=coordinator_runs) for name in ordered
        ]
        state.needs_data_dir = [name for name in state.needs_data_dir if name not in to_start]
        self.home.save(state)
        try:
            processes.start(self.home, launches, services.environment(), required=_REQUIRED)
        except BaseException as error:
            # The cluster is still of use if only nodes or the gateway failed to start.
            if not isinstance(error, processes.StartFailed) or error.names & _REQUIRED:
                processes.stop(self.home, ordered, graceful=False)
            raise
        return ordered

    async def _rebalance(self, topology: Topology | None) -> None:
        request = operator_api.Rebalance(topology=None if topology is None else msgspec.json.encode(topology))
        async with connected(self.home.path, local=True) as session:
            await session.call(operator_api.REBALANCE, request)

    async def _create_default_bucket(self) -> None:
        async with connected(self.home.path, local=True) as session:
            try:
                await session.call(client_api.CREATE_BUCKET, client_api.CreateBucket(new_id(), DEFAULT_BUCKET))
            except Conflict:
                return
            except PlanariaError as error:
                raise type(error)(f"The cluster is up, but has no bucket {DEFAULT_BUCKET}. {error}") from None


def _start_order(name: str) -> int:
    """The broker starts first. The coordinator starts after the nodes, so that it does not give up on slow ones."""
    if name == BROKER:
        return 0
    return 2 if name in SERVICES else 1


def _new_names(state: LocalClusterState, node_count: int) -> list[str]:
    _check_size(len(state.nodes) + node_count)
    taken = {*state.nodes, *state.retired}
    candidates = (f"node-{number}" for number in count(1))
    return list(islice((name for name in candidates if name not in taken), node_count))


def _check_size(nodes: int) -> None:
    if not MIN_NODES <= nodes <= MAX_NODES:
        raise BadRequest(f"A local cluster has from {MIN_NODES} to {MAX_NODES} storing nodes, not {nodes:,}.")


def _add_nodes(state: LocalClusterState, names: Sequence[str]) -> None:
    _check_size(len(state.nodes) + len(names))
    for name in names:
        limits.check_name(name, "a node")
        if name in SERVICES:
            raise BadRequest(f"On a local cluster, {name} is the name of a service. Give the node another name.")
        if name in state.retired:
            raise Conflict(f"{name} was removed from the cluster. Take it out of the topology, or give it a new name.")
    state.nodes += names
    state.needs_data_dir += names


def _add_requested_nodes(state: LocalClusterState, nodes: int | None, topology: Topology | None) -> list[str]:
    """Add to the state the nodes that were asked for and are not there yet."""
    if topology is not None:
        names = [name for name in topology.storing if name not in state.nodes]
    elif nodes is not None and nodes < len(state.nodes):
        raise Conflict(
            f"The cluster has {pluralize(len(state.nodes), 'node')} already. Leave out --nodes to start them; "
            "`planaria node drain NAME` empties one so that it can be removed."
        )
    else:
        if nodes is None:
            nodes = len(state.nodes) or DEFAULT_NODES
        names = _new_names(state, nodes - len(state.nodes))
    _add_nodes(state, names)
    return names


def _set_broker(state: LocalClusterState, text: str) -> None:
    if not is_broker_url(text):
        raise BadRequest("A broker's URL is mqtt://HOST:PORT or mqtts://HOST:PORT.")
    url = urlsplit(text)
    state.broker_url = f"{url.scheme}://{url.netloc.rpartition('@')[2]}"
    state.broker_username = unquote(url.username or "") or os.environ.get("PLANARIA_BROKER_USERNAME")
    state.broker_password = unquote(url.password or "") or os.environ.get("PLANARIA_BROKER_PASSWORD")


def _absolute_catalog_url(catalog: str) -> str:
    """A relative SQLite path would lead elsewhere for the daemons, which start in another directory."""
    scheme, _, path = catalog.partition(":///")
    return f"sqlite:///{os.path.abspath(path)}" if scheme == "sqlite" and path else catalog
