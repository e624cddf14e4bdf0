"""Writing an object, or a range of it, to a path or to an open file."""

import os
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AbstractContextManager, nullcontext
from pathlib import Path
from typing import IO

from ..protocol.errors import BadRequest
from ..protocol.messages import client_api as api
from ..runtime.text import printable
from .file_attributes import FileAttributes
from .files import is_written_in_place, open_output
from .reader import ObjectReader, copy_to_file, restart_if_replaced


async def get_to_file(
    open_object: Callable[[], AbstractAsyncContextManager[ObjectReader]],
    file: str | os.PathLike[str] | IO[bytes],
    progress: Callable[[int], None] | None,
) -> api.ObjectInfo:
    if isinstance(file, str) and os.path.basename(file) in ("", "."):
        raise BadRequest(f"{printable(file)!r} is not a file's name. Give one.")

    async def write_to(open_file: Callable[[api.ObjectInfo], AbstractContextManager[IO[bytes]]]) -> api.ObjectInfo:
        async with open_object() as reader:
            with open_file(reader.info) as output:
                await copy_to_file(reader, output, progress)
            return reader.info

    if not isinstance(file, str | os.PathLike):
        return await write_to(lambda _: nullcontext(file))
    path = Path(file)

    def open_path(info: api.ObjectInfo) -> AbstractContextManager[IO[bytes]]:
        return open_output(path, new_mode=FileAttributes.of_metadata(info.metadata).mode)

    if is_written_in_place(path):  # It is opened first, so that whoever reads a pipe sees its end after a failure.
        with open_output(path) as output:
            return await write_to(lambda _: nullcontext(output))
    return await restart_if_replaced(lambda: write_to(open_path))
