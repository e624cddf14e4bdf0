"""Multipart uploads, by the calls that the S3 gateway makes."""

from contextlib import suppress
from itertools import product

from planaria.client.sources import source_of
from planaria.client.writer import PutOptions, write
from planaria.protocol.errors import NoSuchUpload
from planaria.protocol.ids import new_id
from planaria.protocol.messages import client_api as api


class Upload:
    def __init__(self, session, address):
        self.parts = {}  # by number, the ETag and the bytes
        self._session = session
        self._bucket, self._key = address.split("/", 1)
        self._id = new_id()

    def value(self):
        return b"".join(data for _, (_, data) in sorted(self.parts.items()))

    async def create(self):
        created = await self._session.call(api.CREATE_UPLOAD, api.Upload(self._bucket, self._key, self._id))
        self._id = created.id

    async def put_part(self, number, data):
        etag = new_id()
        begin = api.Begin(self._bucket, self._key, upload=self._id, part=number)
        await write(self._session, begin, source_of(data), PutOptions(etag=lambda: etag))
        self.parts[number] = etag, data

    async def complete(self):
        listed = [(number, etag) for number, (etag, _) in sorted(self.parts.items())]
        await self._session.call(api.COMPLETE_UPLOAD, api.Complete(self._bucket, self._key, self._id, listed))

    async def abort(self):
        await self._session.call(api.ABORT_UPLOAD, api.UploadRef(self._bucket, self._key, self._id))


async def abort_open_uploads(session, buckets):
    """Those whose clients gave up while no coordinator served, and those that a restored catalog brought back."""
    for bucket, puts in product(buckets, (False, True)):
        while uploads := await session.call(api.LIST_UPLOADS, api.ListUploads(bucket, puts=puts)):
            for upload in uploads:
                with suppress(NoSuchUpload):  # it has just expired
                    await session.call(api.ABORT_UPLOAD, api.UploadRef(bucket, upload.key, upload.id))
