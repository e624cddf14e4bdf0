"""Cuts the body of an upload into checked frames. No I/O."""

from ...codec.code import Code
from ...protocol import limits
from ...protocol.errors import BadRequest
from ...protocol.formats.frames import END, HEAD_BYTES, Frame, Geometry, check, stated_length
from ...protocol.formats.records import ShardName
from ...protocol.transport.buffers import ReceiveBuffer


class UploadParser:
    def __init__(self, name: ShardName, code: Code) -> None:
        self.segment_bytes = 0  # the length of the stripes whose frames are complete
        self.stripes = 0  # how many those are
        self.ended = False  # whether the end marker has arrived
        self._name = name
        self._code = code
        self._buffer = ReceiveBuffer()
        self._head = b""  # the head of the frame whose block is incomplete, if there is one

    def drop_incomplete_frame(self) -> None:
        """What is fed from now on begins with the next frame."""
        self._buffer = ReceiveBuffer()
        self._head = b""

    def feed(self, piece: bytes) -> list[Frame]:
        """Return the frames that this piece completes."""
        self._buffer.add(piece)
        code = self._code
        frames = []
        while self._head or len(self._buffer) >= HEAD_BYTES:
            if not self._head:
                self._head = bytes(self._buffer.take(HEAD_BYTES))
            if self._head == END:
                self.ended = True
                break
            length = stated_length(self._head)
            stripe, remainder = divmod(self.segment_bytes, code.stripe_bytes)
            if remainder or not 0 < length <= code.stripe_bytes or self.segment_bytes + length > limits.SEGMENT_BYTES:
                raise BadRequest("Only a shard's last block may be short, and none may be long.")
            block_bytes = code.block_bytes(length)
            if len(self._buffer) < block_bytes:
                break
            self.segment_bytes += length
            self.stripes += 1
            frame = Frame(self._head, self._buffer.take(block_bytes))
            self._head = b""
            frames.append(check(self._name, Geometry(code, self.segment_bytes), stripe, frame))
        return frames
