"""Stands in for the `planaria` program in a shell script: `python -IS zygote_client.py ADDRESS COMMAND...`.

The zygote forks the command, with this process's streams, directory, environment and namespaces.
"""

import json
import os
import socket
import sys

_NAMESPACES = ("net", "uts", "mnt")


def main(address, *command):
    request = {"command": command, "cwd": os.getcwd(), "environment": dict(os.environ), "injections": []}
    namespaces = [os.open(f"/proc/self/ns/{kind}", os.O_RDONLY) for kind in _NAMESPACES]
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as connection:
        connection.connect(address)
        socket.send_fds(connection, [json.dumps(request).encode()], [0, 1, 2, *namespaces])
        connection.recv(32)  # the process id
        code = int(connection.recv(32))
    return code if code >= 0 else 128 - code


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
