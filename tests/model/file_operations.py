"""The operations of the model test that need files or keys of their own: resumed commands, syncs, copies and moves."""

from contextlib import suppress
from time import monotonic

from planaria.client import NotFound, Unavailable
from support.harness import KIB, MIB

SEGMENT_BYTES = 2 * MIB  # the coordinator's setting
_SYNCED_NAMES = ("a", "b", "c")


class _Interrupted(Exception):
    pass


def _interrupt_after(size):
    def progress(done_bytes):
        if done_bytes >= size:
            raise _Interrupted

    return progress


class FileOperations:
    """For one task of one client. `name` is in the keys that no other task writes."""

    def __init__(self, clients, client, directory, name):
        self._clients = clients
        self._client = client
        self._directory = directory
        self._name = name
        (directory / "tree").mkdir(parents=True)

    async def resume_put(self, address, rng):
        """The file may change in between, anywhere."""
        value = bytearray(rng.randbytes(rng.randint(SEGMENT_BYTES + 1, 3 * SEGMENT_BYTES)))
        path = self._directory / "put"
        path.write_bytes(value)
        async with self._clients.tracked("put"):
            with suppress(_Interrupted, Unavailable):
                progress = _interrupt_after(rng.randint(1, len(value)))
                await self._client.put_file(address, path, resume=True, progress=progress)
        if rng.random() < 0.5:
            value[rng.randrange(len(value))] ^= 1
            path.write_bytes(value)
        await self._clients.write(address, bytes(value), lambda: self._client.put_file(address, path, resume=True))

    async def resume_get(self, address, rng):
        """The object may change in between, and what is kept may be of another object altogether."""
        path = self._directory / "got"
        async with self._clients.tracked("read"):
            with suppress(_Interrupted, Unavailable, NotFound):
                progress = _interrupt_after(rng.randint(1, 2 * SEGMENT_BYTES))
                await self._client.get_file(address, path, resume=True, progress=progress)
        async with self._clients.tracked("read") as began:
            seen = None
            with suppress(NotFound):
                await self._client.get_file(address, path, resume=True)
                seen = path.read_bytes()
            self._clients.model.check_read(address, seen, began, monotonic())

    async def copy_or_move(self, address, rng):
        source = f"{address.partition('/')[0]}/source-{self._name}"
        value = rng.randbytes(rng.randint(0, 200 * KIB))
        await self._clients.write(source, value, lambda: self._client.put(source, value))
        if len(self._clients.model.visible_writes(source, monotonic())) > 1:
            raise Unavailable("an earlier write of the source may still take effect")
        if rng.random() < 0.5:
            await self._clients.write_all({address: value}, lambda: self._client.copy(source, address))
        else:
            await self._clients.write_all({address: value, source: None}, lambda: self._client.move(source, address))

    async def sync(self, _, rng):
        """Files change, often to the same size. The folder is synced to the cluster, and from there to another."""
        tree = self._directory / "tree"
        mirror = self._directory / "mirror"
        prefix = f"{self._clients.buckets[0]}/tree-{self._name}"
        for name in _SYNCED_NAMES:
            if name == _SYNCED_NAMES[0] or rng.random() < 0.4:
                (tree / name).write_bytes(rng.randbytes(rng.choice([100, 100, 50 * KIB])))
            elif rng.random() < 0.4:
                (tree / name).unlink(missing_ok=True)

        async def put():
            _require_success(await self._client.put_folder(prefix, tree, sync=True, delete=True))

        await self._clients.write_all(_contents(prefix, tree), put)
        async with self._clients.tracked("read") as began:
            _require_success(await self._client.get_folder(prefix, mirror, sync=True, delete=True))
            for address, seen in _contents(prefix, mirror).items():
                self._clients.model.check_read(address, seen, began, monotonic())


def _contents(prefix, directory):
    paths = (directory / name for name in _SYNCED_NAMES)
    return {f"{prefix}/{path.name}": path.read_bytes() if path.exists() else None for path in paths}


def _require_success(result):
    if result.failed:
        raise next(iter(result.failed.values()))
