"""Clients that put, upload in parts, delete, read, list, resume and sync at random, and check all against the model."""

import asyncio
import math
import random
import tempfile
from collections import Counter
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import monotonic

import pytest
from model.file_operations import FileOperations
from model.model import Model, describe
from model.uploads import Upload
from planaria.client import AsyncClient, BadRequest, NotFound, Unavailable
from planaria.client.session import connected
from planaria.protocol.errors import NoSuchBucket, NoSuchUpload, Unreachable
from planaria.runtime.daemon import run_all
from support.harness import KIB, MIB

# The weight of each range of object sizes.
SIZES = {(0, 0): 1, (1, 4 * KIB): 20, (4 * KIB, 100 * KIB): 10, (100 * KIB, 400 * KIB): 8, (MIB - 9, 2 * MIB + 9): 1}
TIMEOUT_SECONDS = 60
RETRY_SECONDS = 2  # so that some outages are waited out, and some are not
UPLOAD_SECONDS = 20  # the coordinator's setting, after which it aborts an idle upload
REQUESTS = ("put", "delete", "read")  # each step of a multipart upload counts as a put


@dataclass(eq=False)
class Operation:
    began: float
    request: str


class Clients:
    def __init__(self, home, buckets, keys):
        self.model = Model()
        self.done = Counter()  # operations, by kind
        self.unavailable = Counter()
        self.reread = 0  # keys that `read_everything` has checked, which do not count as operations
        self.stopping = False
        # The nemesis sets each to infinity when such a fault begins, and to the time at which it ended.
        self.coordinator_failed_until = -math.inf
        self.catalog_lost_until = -math.inf
        self._holds = Counter()  # by request
        self._home = home
        self.buckets = buckets
        self._keys = keys
        self._under_way = set()

    async def put_cold_objects(self, seed):
        """In each bucket, one stored as files, one as rows and one in parts. They stay, so they meet every fault."""
        rng = random.Random(seed)
        async with AsyncClient(self._home) as client, connected(self._home) as session:
            for bucket in self.buckets:
                for size in (300 * KIB, 3 * KIB):
                    address = f"{bucket}/cold-{size}"
                    value = rng.randbytes(size)
                    await self.write(address, value, partial(client.put, address, value))
                await self._upload(session, f"{bucket}/cold-parts", rng)

    async def work(self, seed, at, tasks):
        """One client, with so many operations under way at once."""
        async with AsyncClient(self._home, at=at, retry_for=RETRY_SECONDS) as client, connected(self._home) as session:
            with tempfile.TemporaryDirectory() as directory:

                def operate(task):
                    files = FileOperations(self, client, Path(directory, str(task)), f"{at}-{task}")
                    return self._operate(client, session, files, random.Random(f"{seed}.{task}"))

                await run_all(*map(operate, range(tasks)))

    async def _operate(self, client, session, files, rng):
        operations = {  # each with its weight
            "put": (partial(self._put, client), 16),
            "delete": (partial(self._delete, client), 4),
            "get": (partial(self._get, client), 14),
            "get a range": (partial(self._get_range, client), 4),
            "list": (partial(self._list, client), 2),
            "complete an upload": (partial(self._upload, session), 1.5),
            "abort an upload": (partial(self._abort_upload, session), 0.5),
            "resume a put": (files.resume_put, 0.7),
            "resume a get": (files.resume_get, 1.5),
            "copy or move": (files.copy_or_move, 1),
            "sync": (files.sync, 0.7),
        }
        while not self.stopping:
            (kind,) = rng.choices(list(operations), [weight for _, weight in operations.values()])
            operation, _ = operations[kind]
            # A few keys are contended. Most change so seldom that they live through many faults.
            address = f"{rng.choice(self.buckets)}/{int(self._keys * rng.random() ** 4)}"
            try:
                await operation(address, random.Random(rng.random()))
                self.done[kind] += 1
            except Unavailable:
                self.unavailable[kind] += 1
                await asyncio.sleep(0.1)
            await asyncio.sleep(0.02)

    @contextmanager
    def held(self, *requests):
        """No such request begins meanwhile, or by default none at all. Those under way go on."""
        self._holds.update(requests or REQUESTS)
        try:
            yield
        finally:
            self._holds.subtract(requests or REQUESTS)

    async def wait_for(self, *requests, begun_before=math.inf):
        while any(each.request in requests and each.began < begun_before for each in self._under_way):
            await asyncio.sleep(0.01)

    async def check(self, client, address, *, nodes=None, tail_bytes=None):
        """Read the key, even while the clients are held, and compare the result with the model."""
        first = None if tail_bytes is None else -tail_bytes
        began = monotonic()
        try:
            seen = await client.get(address, first=first, nodes=nodes)
        except NoSuchBucket:
            raise
        except NotFound:
            seen = None
        self.model.check_read(address, seen, began, monotonic(), view=lambda value: value[first:])

    async def read_everything(self):
        """With every node back, everything must be there: an overwrite must not hide that an object was lost."""
        slots = asyncio.Semaphore(16)

        async def check(client, address):
            give_up_at = monotonic() + TIMEOUT_SECONDS
            while True:
                try:
                    async with slots, asyncio.timeout(2 * TIMEOUT_SECONDS):
                        return await self.check(client, address)
                except Unavailable as error:
                    assert monotonic() < give_up_at, f"{address}: lost: {error}"
                    await asyncio.sleep(0.2)

        async with AsyncClient(self._home) as client:
            await asyncio.gather(*(check(client, address) for address in self.model.addresses()))
        self.reread += len(self.model.addresses())
        self.model.prune(min((operation.began for operation in self._under_way), default=monotonic()))

    @asynccontextmanager
    async def tracked(self, request):
        """Yields the time at which the request began."""
        while self._holds[request]:
            await asyncio.sleep(0.02)
        operation = Operation(monotonic(), request)
        self._under_way.add(operation)
        try:
            async with asyncio.timeout(2 * TIMEOUT_SECONDS):
                yield operation.began
        except TimeoutError:
            raise AssertionError(f"a {request} did not end in {2 * TIMEOUT_SECONDS} s") from None
        finally:
            self._under_way.remove(operation)

    @contextmanager
    def _noted(self, address, text):
        began = monotonic()
        try:
            yield
        except Exception as error:
            self.model.note(address, began, monotonic(), f"{text} raised {error!r:.160}")
            raise
        self.model.note(address, began, monotonic(), f"{text} was acknowledged")

    async def write(self, address, value, send, *, one_call=False):
        async with self.tracked("delete" if value is None else "put") as began:
            write = self.model.begin(address, value, began)
            try:
                with self._noted(address, f"a write of {describe(value)}"):
                    await send()
            except Unavailable as error:
                if (one_call and isinstance(error, Unreachable)) or "may or may not" in str(error):
                    self.model.in_doubt(write, monotonic())
                else:
                    self.model.refused(address, write)
                raise
            except (NoSuchUpload, BadRequest):  # a call that is repeated gets these if its version was since replaced
                self.model.in_doubt(write, monotonic())
                raise
            except NotFound:
                assert value is None
                write.certain = False  # a read that found nothing may have been attributed to this delete
                self.model.refused(address, write)
                self.model.check_read(address, None, began, monotonic())
            else:
                self.model.acknowledged(write, monotonic())

    async def write_all(self, values, send):
        """For a call that writes these values to their addresses one by one, so that a failure leaves all in doubt."""
        async with self.tracked("put") as began:
            writes = [self.model.begin(address, value, began) for address, value in values.items()]
            try:
                with ExitStack() as stack:
                    for address, value in values.items():
                        stack.enter_context(self._noted(address, f"a write of {describe(value)}, among others,"))
                    await send()
            except Unavailable:
                for write in writes:
                    self.model.in_doubt(write, monotonic())
                raise
            for write in writes:
                self.model.acknowledged(write, monotonic())

    async def _put(self, client, address, rng):
        value = _random_value(rng)
        await self.write(address, value, lambda: client.put(address, value))

    async def _delete(self, client, address, _):
        await self.write(address, None, lambda: client.delete(address), one_call=True)

    async def _upload(self, session, address, rng):
        async with self._upload_with_parts(session, address, rng) as upload:
            if len(upload.parts) > 1 and rng.random() < 0.3:
                del upload.parts[rng.choice(list(upload.parts))]  # a part that is left out must not show or stay
            await self.write(address, upload.value(), upload.complete, one_call=True)

    async def _abort_upload(self, session, address, rng):
        async with self._upload_with_parts(session, address, rng) as upload, self.tracked("put"):
            await upload.abort()
            with pytest.raises(NoSuchUpload):
                await upload.complete()

    @asynccontextmanager
    async def _upload_with_parts(self, session, address, rng):
        """The parts go in any order, and some replace others. Any fault may come between two of the steps."""
        upload = Upload(session, address)
        began = monotonic()
        try:
            async with self.tracked("put"):
                await upload.create()
            for number in rng.choices(range(1, 5), k=rng.randint(1, 4)):
                async with self.tracked("put"):
                    await upload.put_part(number, _random_value(rng) or b"part")
            yield upload
        except (NoSuchUpload, BadRequest) as error:
            # A rebuild does not recover uploads. A call is repeated if the coordinator fails before it responds.
            excused_until = self.catalog_lost_until
            if isinstance(error, NoSuchUpload):
                excused_until = max(excused_until, self.coordinator_failed_until, monotonic() - UPLOAD_SECONDS)
            assert began < excused_until, f"{address}: {error}"
            raise Unavailable(str(error)) from None
        except Unavailable:
            with suppress(Unavailable, NoSuchUpload):
                async with self.tracked("put"):
                    await upload.abort()
            raise

    async def _get(self, client, address, _, tail_bytes=None):
        async with self.tracked("read"):
            await self.check(client, address, tail_bytes=tail_bytes)

    async def _get_range(self, client, address, rng):
        try:
            await self._get(client, address, rng, tail_bytes=rng.randint(1, 2 ** rng.randint(1, 21)))
        except BadRequest as error:
            assert "has 0 bytes" in str(error)

    async def _list(self, client, address, _):
        bucket = address.partition("/")[0]
        async with self.tracked("read") as began:
            sizes = {f"{bucket}/{listed.key}": listed.size async for listed in client.objects(bucket)}
            known = [other for other in self.model.addresses() if other.startswith(f"{bucket}/")]
            for other in {*sizes, *known}:
                self.model.check_read(other, sizes.get(other), began, monotonic(), view=len)


def _random_value(rng):
    (size_range,) = rng.choices(list(SIZES), SIZES.values())
    return rng.randbytes(rng.randint(*size_range))
