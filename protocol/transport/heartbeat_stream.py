"""The stream in which a node sends its heartbeats to one coordinator. No I/O; time is an argument.

A message is two bytes of length, and a MessagePack map of the heartbeat's fields that have changed. The first has them
all. A message of length 0 says that nothing has.

Invariants:
- Each message stands for a whole heartbeat, as the node had it when it sent the message. Only `free_bytes` may lag, by
  at most a thousandth, since it changes all the time on a file system that others use.
- A change is sent within a second, and the next few messages follow a second apart.
- Otherwise a message is sent once in the interval that the coordinator has asked for.
"""

import math
from typing import Any

import msgspec

from ..errors import Unreachable
from ..messages.node_api import Heartbeat

CHECK_SECONDS = 1  # how often a sender looks for changes
LENGTH_BYTES = 2

_MESSAGES_AFTER_A_CHANGE = 3  # a coordinator believes that a disk has recovered only once it has heard so for a while
_NEGLIGIBLE_SHARE = 1e-3  # of the free space


class HeartbeatEncoder:
    def __init__(self, interval_seconds: float) -> None:
        self.due_at = -math.inf  # when a message is due even if nothing changes
        self._interval_seconds = interval_seconds
        self._sent: dict[str, Any] = {}  # what the receiver has
        self._early_messages = 0  # that are still to be sent

    def message(self, heartbeat: Heartbeat, now: float) -> bytes | None:
        """What to send now, if anything."""
        fields = msgspec.to_builtins(heartbeat)
        changed = {name: value for name, value in fields.items() if name not in self._sent or self._sent[name] != value}
        if changed.keys() == {"free_bytes"}:
            drift_bytes = abs(heartbeat.free_bytes - self._sent["free_bytes"])
            if drift_bytes <= _NEGLIGIBLE_SHARE * heartbeat.free_bytes:
                changed = {}
        if not changed and now < self.due_at:
            return None
        if self._sent and changed.keys() - {"free_bytes"}:
            self._early_messages = _MESSAGES_AFTER_A_CHANGE
        elif self._early_messages:
            self._early_messages -= 1
        self.due_at = now + min(self._interval_seconds, CHECK_SECONDS if self._early_messages else math.inf)
        self._sent |= changed
        body = msgspec.msgpack.encode(changed) if changed else b""
        return len(body).to_bytes(LENGTH_BYTES) + body


class HeartbeatDecoder:
    def __init__(self) -> None:
        self._fields: dict[str, Any] = {}

    def heartbeat(self, body: bytes) -> Heartbeat:
        """`body` is the next message, without its length."""
        try:
            if body:
                changed = msgspec.msgpack.decode(body, type=dict[str, Any])
                self._fields |= {name: changed[name] for name in Heartbeat.__struct_fields__ if name in changed}
            return msgspec.convert(self._fields, Heartbeat)
        except (ValueError, OverflowError, RecursionError) as error:
            raise Unreachable(f"its heartbeat is malformed: {error}") from None
