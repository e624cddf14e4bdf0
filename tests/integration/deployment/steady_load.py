"""Puts, gets, overwrites and deletes until standard input closes. It runs on any release, and repeats nothing.

    python steady_load.py NAME

It prints a line for each cycle, and ends at the first failure. It also reads what other such programs have kept.
"""

import random
import select
import sys
from itertools import count

from planaria.client import Client, NotFound

SIZES = (0, 2_000, 300_000, 3_500_000)


def content(key):
    draw = random.Random(key)
    return draw.randbytes(draw.choice(SIZES))


def check(client, key):
    stat = client.stat(f"default/{key}")
    assert stat.blake3 and stat.metadata == {"key": key}, stat
    assert client.get(f"default/{key}") == content(key), key


def cycle(client, name, number):
    key = f"kept/{name}-{number}"
    client.put(f"default/{key}", content(key), metadata={"key": key})
    check(client, key)
    check(client, random.choice([listed.key for listed in client.objects("default/kept/")]))
    changing = f"default/changing/{name}"
    client.put(changing, content(key)[:500_000])
    assert client.get(changing) == content(key)[:500_000]
    if number % 3 == 0:
        client.delete(changing)
        try:
            client.stat(changing)
        except NotFound:
            return
        raise AssertionError(f"{changing} is still there")


def main(name):
    with Client() as client:
        for number in count():
            cycle(client, name, number)
            print(number, flush=True)
            if select.select([sys.stdin], [], [], 0.5)[0]:
                return


if __name__ == "__main__":
    main(sys.argv[1])
