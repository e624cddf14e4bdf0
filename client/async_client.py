"""The client for asyncio. `Client` takes most of its methods, with their docstrings, from here."""

import os
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import AbstractAsyncContextManager, suppress
from functools import cached_property, partial
from io import BytesIO
from pathlib import Path
from typing import IO, Literal, Self

from ..codec.code import Code, parse_shape
from ..codec.errors import CodecError
from ..protocol import limits
from ..protocol.errors import BadRequest, NotFound, Unavailable
from ..protocol.formats.registry import Placement
from ..protocol.ids import new_id
from ..protocol.messages import client_api as api
from ..protocol.messages.conversion_api import Conversion
from ..protocol.messages.offline_api import SET_OFFLINE_READS, SetOfflineReads
from ..protocol.messages.route import Empty
from ..protocol.messages.usage_api import Usage
from . import conversion
from .address import split_key, split_prefix, with_trailing_slash
from .copies import Location, copy_folder, copy_object
from .file_get import Download, get_to_file
from .files import open_input
from .folder_get import FolderGet
from .folder_options import FolderOptions
from .folder_put import FolderPut
from .listing import Entry, list_entries
from .offline import StaleCallback, warn_of_staleness
from .outages import WaitCallback
from .ranges import inclusive_range
from .reader import ObjectReader, open_reader, restart_if_replaced
from .session import Connections, Session, token_reader
from .settings import find_settings
from .sources import FileSource, PutData, PutSource, source_of
from .stat import Stat, stat
from .transfer_pool import Outcome, TotalsCallback, TransferPool, Transferred
from .unfinished import Unfinished, delete_unfinished, list_unfinished
from .usage import usage_by_bucket, usage_by_subfolder
from .writer import BytesCallback, PutOptions, write

PathLike = str | os.PathLike[str]


class AsyncClient:
    """Stores and reads objects, each of which has an address of the form BUCKET/KEY. Use `async with`, or close it.

    The settings come from `client.toml` in `home`, which is by default PLANARIA_HOME. The environment overrides the
    file, and the arguments override both. `at` names the node or domain where this client stands, so that it reads the
    nearest shards. A client connects when it is first used, and belongs to that event loop until it is closed.

    A transfer that has begun waits up to `retry_for` seconds, by default 600, for an outage to end. `on_wait` is called
    with a sentence that says what it waits for, and with None when it goes on.

    If a bucket allows offline reads and the catalog is out of reach, gets, `stat` and `objects` answer from the nodes
    that can be reached. Each such call first calls `on_stale` with a sentence that says so, or else warns with
    `StaleWarning`, which Python's default filter shows only once.
    """

    def __init__(
        self,
        home: PathLike | None = None,
        *,
        coordinators: Collection[str] | None = None,
        token: str | None = None,
        ca_file: str | None = None,
        at: str | None = None,
        retry_for: float | None = None,
        on_wait: WaitCallback | None = None,
        on_stale: StaleCallback | None = None,
    ) -> None:
        if isinstance(coordinators, str):
            coordinators = [coordinators]
        elif coordinators:
            coordinators = list(coordinators)
        self._read_settings = partial(
            find_settings, home, coordinators=coordinators, token=token, ca_file=ca_file, at=at, retry_seconds=retry_for
        )
        self._settings = self._read_settings()
        self._on_wait = on_wait
        self._on_stale = on_stale or warn_of_staleness

    @cached_property
    def _session(self) -> Session:
        return Session(Connections(self._settings, token_reader(self._settings, self._read_settings)))

    def _transfer_session(self) -> Session:
        return self._session.for_transfer(self._on_wait)

    def _get_session(self) -> Session:
        return self._transfer_session().with_offline_reads(self._on_stale)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connections. A later call opens new ones."""
        if session := vars(self).pop("_session", None):
            session.close()
            await session.connections.close()

    async def put(
        self,
        address: str,
        data: PutData,
        *,
        metadata: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        if_absent: bool = False,
        if_match: str | None = None,
        progress: BytesCallback | None = None,
    ) -> api.ObjectInfo:
        """Store bytes, a binary file or an asynchronous stream of bytes. The object is durable when this returns.

        `metadata` and `headers`, such as Content-Type, are stored with it. `progress` is called with the number of
        bytes sent so far. With `if_absent`, it raises `PreconditionFailed` if the object exists. With `if_match`, it
        raises `PreconditionFailed` if the object has another ETag, and `NotFound` if there is no object.
        """
        condition = api.Precondition(absent=if_absent, etag=if_match)
        options = PutOptions(headers or {}, metadata or {}, condition)
        return await self._write(address, source_of(data), options, progress)

    async def put_file(
        self,
        address: str,
        path: PathLike,
        *,
        metadata: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        resume: bool = False,
        progress: BytesCallback | None = None,
    ) -> api.ObjectInfo:
        """Store the file at a path, as `put` does. If its size or modification time changes meanwhile, it fails.

        With `resume`, an interrupted call keeps what it has stored, and the next one with `resume` goes on from there.
        """
        options = PutOptions(headers or {}, metadata or {}, resume=resume)
        with open_input(Path(path)) as file:
            return await self._write(address, FileSource(file, str(path)), options, progress)

    async def put_folder(
        self,
        address: str,
        folder: PathLike,
        *,
        sync: bool = False,
        delete: bool = False,
        dry_run: bool = False,
        resume: bool = False,
        progress: TotalsCallback | None = None,
    ) -> Transferred:
        """Store every file below a directory. A file's address is `address`, a slash and its path in the directory.

        Each file's time and mode are stored in its metadata. Links to files are followed; links to directories and
        special files are skipped. A file that fails is listed in the result and does not stop the others. `progress` is
        called with the result so far.

        With `sync`, only the files that differ are stored. With `delete` too, the objects that have no file are then
        deleted, unless anything has failed. With `dry_run`, nothing changes, and the result says what would.

        With `resume`, an interrupted call keeps what it has stored, and the next one with `resume` goes on from there.
        """
        bucket, prefix = split_prefix(address)
        options = FolderOptions(sync, delete, dry_run, resume)
        prefix = with_trailing_slash(prefix)
        return await FolderPut(
            self._transfer_session(), _directory(folder, options), bucket, prefix, options, progress
        ).run()

    def open(
        self, address: str, *, first: int | None = None, last: int | None = None, nodes: Collection[str] | None = None
    ) -> AbstractAsyncContextManager[ObjectReader]:
        """Read an object in constant memory: `async with client.open(address) as reader`, then iterate over `reader`.

        `first`, `last` and `nodes` are as for `get`. Entering the block fetches the first stripe.
        """
        bucket, key = split_key(address)
        return open_reader(
            self._get_session(), bucket, key, inclusive_range(first, last), offset_hint=first or 0, nodes=nodes
        )

    async def get(
        self, address: str, *, first: int | None = None, last: int | None = None, nodes: Collection[str] | None = None
    ) -> bytes:
        """Return an object's bytes, or those from `first` to `last` inclusive.

        `last` may lie beyond the end. A negative `first`, with no `last`, counts from the end. With `nodes`, shards are
        read from those nodes only. If the object is overwritten meanwhile, the result is all of one version.
        """

        async def read_all() -> bytes:
            content = BytesIO()
            async with self.open(address, first=first, last=last, nodes=nodes) as reader:
                while pieces := await reader.next_stripe():
                    content.writelines(pieces)
            return content.getvalue()

        return await restart_if_replaced(read_all)

    async def get_file(
        self,
        address: str,
        file: PathLike | IO[bytes],
        *,
        first: int | None = None,
        last: int | None = None,
        nodes: Collection[str] | None = None,
        resume: bool = False,
        progress: BytesCallback | None = None,
    ) -> api.ObjectInfo:
        """Write what `get` would return to a path or to an open binary file, in constant memory.

        A regular file at the path is replaced only once the read has succeeded. An open file, a pipe or a device keeps
        whatever was written before a failure. `progress` is called with the number of bytes written so far.

        With `resume`, which needs the path of a regular file, an interrupted call keeps what it has written in a hidden
        file beside it. The next one with `resume` checks that, and goes on from it if the object has not changed.
        """
        download = Download(self._get_session(), *split_key(address), first, last, nodes)
        return await get_to_file(download, file, progress, resume=resume)

    async def get_folder(
        self,
        address: str,
        folder: PathLike,
        *,
        nodes: Collection[str] | None = None,
        sync: bool = False,
        delete: bool = False,
        dry_run: bool = False,
        resume: bool = False,
        progress: TotalsCallback | None = None,
    ) -> Transferred:
        """Write the objects under BUCKET or BUCKET/PREFIX into a directory, which is created as needed.

        If any key begins with the prefix and a slash, the slash is taken as part of the prefix. A file's path is what
        follows the prefix's last slash in its key, and it gets the time and mode that were stored. An object that
        fails, or whose key would lead out of the directory, is listed in the result and does not stop the others.
        `progress` is called with the result so far.

        With `sync`, only the objects that differ are read. With `delete` too, the files that have no object are then
        deleted, unless anything has failed. With `dry_run`, nothing changes, and the result says what would.

        With `resume`, files that are finished count as unchanged, and the others are resumed as by `get_file`.
        """
        bucket, prefix = split_prefix(address)
        options = FolderOptions(sync, delete, dry_run, resume)
        # By an offline answer, a sync would delete or replace files that are current.
        session = self._transfer_session() if sync or delete else self._get_session()
        return await FolderGet(session, _directory(folder, options), bucket, prefix, options, nodes, progress).run()

    async def copy(self, source: str, destination: str, *, progress: BytesCallback | None = None) -> api.ObjectInfo:
        """Copy an object with its headers and metadata, and return the copy. Its bytes pass through this process."""
        locations = Location(*split_key(source)), Location(*split_key(destination))
        return await copy_object(self._transfer_session(), *locations, move=False, progress=progress)

    async def move(self, source: str, destination: str, *, progress: BytesCallback | None = None) -> api.ObjectInfo:
        """Copy an object, and then delete it. Raises `PreconditionFailed`, and keeps it, if it changed meanwhile."""
        locations = Location(*split_key(source)), Location(*split_key(destination))
        return await copy_object(self._transfer_session(), *locations, move=True, progress=progress)

    async def copy_folder(
        self, source: str, destination: str, *, progress: TotalsCallback | None = None
    ) -> Transferred:
        """Copy every object under one prefix and a slash, to the same name under another prefix and a slash."""
        return await copy_folder(
            self._transfer_session(), _folder(source), _folder(destination), move=False, progress=progress
        )

    async def move_folder(
        self, source: str, destination: str, *, progress: TotalsCallback | None = None
    ) -> Transferred:
        """Do what `copy_folder` does, and delete each object once its copy is durable."""
        return await copy_folder(
            self._transfer_session(), _folder(source), _folder(destination), move=True, progress=progress
        )

    async def stat(self, address: str) -> Stat:
        """Return an object's size, hash and metadata, and where its shards are. No node is contacted."""
        bucket, key = split_key(address)
        session = self._session.with_offline_reads(self._on_stale)
        return await restart_if_replaced(lambda: stat(session, bucket, key))

    async def objects(self, address: str) -> AsyncIterator[api.ListedObject]:
        """Iterate over the objects under BUCKET or BUCKET/PREFIX, in the order of their keys' UTF-8 bytes.

        They are fetched a page at a time, so a listing is not a snapshot of one moment.
        """
        bucket, prefix = split_prefix(address)
        async for entry in list_entries(self._session.with_offline_reads(self._on_stale), bucket, prefix):
            yield entry.listed

    async def delete(self, address: str, *, if_match: str | None = None) -> None:
        """Delete an object.

        Raises `NotFound` if there is none, and `PreconditionFailed` if `if_match` is given and is not its ETag.
        """
        bucket, key = split_key(address)
        await self._session.call(api.DELETE, api.Delete(bucket, key, new_id(), api.Precondition(etag=if_match)))

    async def delete_folder(self, address: str, *, progress: TotalsCallback | None = None) -> Transferred:
        """Delete every object in BUCKET, or under BUCKET/PREFIX and a slash.

        An object that fails is listed in the result and does not stop the others. `progress` is called with the result
        so far.
        """
        bucket, prefix = split_prefix(address)
        pool = TransferPool(progress)

        async def delete_one(entry: Entry) -> None:
            listed = entry.listed

            async def transfer(report: BytesCallback) -> Outcome:
                with suppress(NotFound):
                    await self.delete(f"{bucket}/{listed.key}")
                report(listed.size)
                return Outcome.TRANSFERRED

            await pool.run_transfer(listed.key, 0, transfer)  # A delete moves no data, so none is a large transfer.

        await pool.for_each(list_entries(self._session, bucket, with_trailing_slash(prefix)), delete_one, limits.BATCH)
        return pool.result

    async def usage(self, address: str | None = None) -> dict[str, Usage]:
        """Return the space that each subfolder of BUCKET or BUCKET/FOLDER takes, by its address.

        What lies directly in the folder is under the folder's own address. With no address, each bucket is an entry.
        """
        if address is None:
            return await usage_by_bucket(self._session)
        return await usage_by_subfolder(self._session, *split_prefix(address))

    async def unfinished(self, address: str) -> list[Unfinished]:
        """Return the large puts under BUCKET or BUCKET/PREFIX that are under way or were interrupted."""
        return await list_unfinished(self._session, *split_prefix(address))

    async def delete_unfinished(self, address: str) -> None:
        """Delete what unfinished puts to this address have stored, or raise `NotFound`. The object is left as it is."""
        await delete_unfinished(self._session, *split_key(address))

    async def create_bucket(
        self,
        name: str,
        code: Code | str | None = None,
        *,
        placement: Placement = "spread",
        margin: bool = True,
        offline_reads: bool = False,
    ) -> api.BucketInfo:
        """Create a bucket. Raises `Conflict` if the name is taken.

        `code` is text such as "4+2", or a `planaria.codec.Code`. The default is 4+4, or for a "spread" bucket on fewer
        than eight nodes, one shard for each node. `placement` is "spread", "latency" or "cost"; a "cost" bucket keeps
        full copies and takes no code. With `margin`, a put succeeds only once it would survive the loss of one node.
        `offline_reads` is as for `set_bucket`.
        """
        if isinstance(code, str):
            try:
                code = Code.at(*parse_shape(code))
            except CodecError as error:
                raise BadRequest(str(error)) from None
        limits.check_bucket_name(name)
        request = api.CreateBucket(
            id=new_id(),
            name=name,
            code=code,
            placement=placement,
            margin=1 if margin else 0,
            offline_reads=offline_reads,
        )
        info = await self._session.call(api.CREATE_BUCKET, request)
        if offline_reads and not info.offline_reads:
            raise Unavailable(
                f"The bucket {name} was made, but without offline reads, since the coordinator is too old for them. "
                f"Upgrade it, and run `planaria bucket set {name} --offline-reads`."
            )
        return info

    async def set_bucket(self, name: str, *, offline_reads: bool) -> api.BucketInfo:
        """Choose whether a site that is cut off from the catalog may list and read what it can decode of a bucket.

        It may then miss later writes and deletes, and keys that were revoked meanwhile. It needs an admin's key.
        """
        limits.check_bucket_name(name)
        return await self._session.call(SET_OFFLINE_READS, SetOfflineReads(name, offline_reads))

    async def convert_bucket(
        self,
        name: str,
        code: Code | str | None = None,
        *,
        point: Literal["ms", "mt", "rs"] | None = None,
        placement: Placement | None = None,
        dry_run: bool = False,
        wait: bool = True,
    ) -> Conversion:
        """Give a bucket another code, point or placement, convert its objects to that, and return the forecast cost.

        What is left out stays as it is, so with the name alone it only waits for a conversion that is under way. The
        objects can be read and written throughout, and keep their versions, hashes, ETags and times. With `dry_run`,
        nothing changes. It needs an admin's credentials.

        The conversion runs in the cluster, and goes on if this call ends. With `wait`, it raises `Unavailable` once the
        conversion has been blocked for a minute, and `Conflict` if the bucket is changed again meanwhile.
        """
        begun = await conversion.begin(self._session, name, code, point, placement, dry_run=dry_run)
        if wait and not dry_run:
            await conversion.wait(self._session, name, begun)
        return begun

    async def bucket(self, name: str) -> api.BucketInfo:
        """Return a bucket's code, placement and usage. Raises `NotFound` if there is no such bucket."""
        limits.check_bucket_name(name)
        return await self._session.call(api.GET_BUCKET, api.BucketRef(name))

    async def buckets(self) -> list[api.BucketInfo]:
        """Return the buckets that this client's credential may use."""
        return await self._session.call(api.LIST_BUCKETS, Empty())

    async def delete_bucket(self, name: str) -> None:
        """Delete a bucket. Raises `Conflict` if it holds any object, and `NotFound` if there is no such bucket."""
        limits.check_bucket_name(name)
        await self._session.call(api.DELETE_BUCKET, api.DeleteBucket(name))

    async def _write(
        self, address: str, source: PutSource, options: PutOptions, progress: BytesCallback | None
    ) -> api.ObjectInfo:
        bucket, key = split_key(address)
        return await write(self._transfer_session(), api.Begin(bucket, key), source, options, progress)


def _directory(folder: PathLike, options: FolderOptions) -> Path:
    if options.delete and not os.fspath(folder):  # as from a variable that is not set
        raise BadRequest('The name of the directory is empty. For the current one, give ".".')
    return Path(folder)


def _folder(address: str) -> Location:
    bucket, prefix = split_prefix(address)
    return Location(bucket, with_trailing_slash(prefix))
