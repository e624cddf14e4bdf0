"""However a connection cuts a stream into pieces, the same bytes come out. No sockets."""

import random

import pytest
from planaria.protocol.transport.buffers import ReceiveBuffer


@pytest.mark.parametrize("seed", range(20))
def test_a_receive_buffer_gives_what_it_was_given(seed):
    rng = random.Random(seed)
    buffer = ReceiveBuffer()
    model = b""
    for _ in range(200):
        if rng.random() < 0.5:
            piece = rng.randbytes(rng.randrange(20))
            buffer.add(piece)
            model += piece
        else:
            count = rng.randrange(25)
            assert buffer.take(count) == model[:count]
            model = model[count:]
        assert len(buffer) == len(model)
