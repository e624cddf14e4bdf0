"""S3 clients for a test's gateway, and requests that no SDK would send. Nothing here looks beyond loopback."""

import hashlib
import http.client
import os
import re
from base64 import b64encode
from contextlib import contextmanager
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

import boto3
import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import ClientError
from planaria.protocol.security.certificates import Authority, new_key, signing_request
from planaria.runtime.settings import read_values, save_values
from support.harness import PLANARIA, free_port, popen, until
from support.servers import listens

AWKWARD_KEYS = [
    "a//b",
    "/leading",
    "trailing/",
    "a/../b",
    "./c",
    "..",
    "plus+and space",
    "100%25 %zz#?&=;,@:$",
    "<a>&amp;]]>\"'",
    " padded ",
    "line\nfeed\r\ntab\t",
    "caf\u00e9",
    "cafe\u0301",
    "back\\slash~*()!",
    "health",
    "\U0001f41b" * 256,
]


def md5(data):
    return hashlib.md5(data).hexdigest()


def base64(data):
    return b64encode(data).decode()


@contextmanager
def refused(code, status=None):
    with pytest.raises(ClientError) as caught:
        yield
    assert caught.value.response["Error"]["Code"] == code, caught.value
    assert status in (None, caught.value.response["ResponseMetadata"]["HTTPStatusCode"])


@dataclass
class Response:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def code(self):
        match = re.search(rb"<Error><Code>(\w+)", self.body)
        return match and match[1].decode()


def fetch(url, method="GET", body=None, headers=None):
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.hostname, parts.port, timeout=60)
    try:
        connection.request(method, url.removeprefix(f"http://{parts.netloc}"), body, headers or {})
        response = connection.getresponse()
        return Response(response.status, response.headers, response.read())
    finally:
        connection.close()


class _Signer(SigV4Auth):
    """botocore's signer, except that it leaves the path and the payload's header as they are given."""

    def _normalize_url_path(self, path):
        return path

    def _modify_request_before_signing(self, request):
        self._set_necessary_date_headers(request)


@dataclass(frozen=True)
class Access:
    endpoint: str
    access_key: str
    secret_key: str
    ca_file: str | None = None

    @classmethod
    def to(cls, cluster, *arguments):
        printed = cluster.json("s3", "env", *arguments)
        return cls(printed["endpoint"], printed["access_key"], printed["secret_key"])

    def client(self, **config):
        """With no `config`, boto3 is at its default settings."""
        return boto3.client(
            "s3",
            endpoint_url=self.endpoint,
            aws_access_key_id=self.access_key,
            aws_secret_access_key=self.secret_key,
            verify=self.ca_file,
            config=Config(**config) if config else None,
        )

    def signed_headers(self, method, target, headers=None, payload="UNSIGNED-PAYLOAD"):
        request = AWSRequest(method, self.endpoint + target, {"X-Amz-Content-SHA256": payload, **(headers or {})})
        _Signer(Credentials(self.access_key, self.secret_key), "s3", "us-east-1").add_auth(request)
        return dict(request.headers)

    def send(self, method, target, body=None, headers=None, payload="UNSIGNED-PAYLOAD"):
        return fetch(self.endpoint + target, method, body, self.signed_headers(method, target, headers, payload))

    def raw_head(self, method, target, headers):
        """A signed request's head as bytes, to send on a socket."""
        fields = {"Host": urlsplit(self.endpoint).netloc, **self.signed_headers(method, target, headers)}
        return "\r\n".join([f"{method} {target} HTTP/1.1", *map(": ".join, fields.items()), "", ""]).encode()

    @property
    def address(self):
        return urlsplit(self.endpoint).hostname, urlsplit(self.endpoint).port


@contextmanager
def second_gateway(cluster, access, directory, tls=False, **settings):
    """A second gateway for the cluster, started by its command as on a real machine."""
    port = free_port()
    ca_file = None
    values = read_values(cluster.local.home.settings_file("gateway")) | {"listen": f"127.0.0.1:{port}", **settings}
    if tls:
        authority = Authority.new("0" * 32)
        key = new_key()
        ca_file = str(directory / "ca.pem")
        (directory / "ca.pem").write_text(authority.certificate)
        (directory / "key.pem").write_text(key)
        (directory / "cert.pem").write_text(authority.certify(signing_request(key), "gateway", ["127.0.0.1"]))
        values |= {"cert_file": "cert.pem", "key_file": "key.pem"}
    save_values(directory / "gateway.toml", values)
    with (directory / "log").open("wb") as log:
        environment = {**os.environ, "PLANARIA_HOME": str(directory)}
        process = popen([*PLANARIA, "gateway", "run"], stderr=log, env=environment)
    try:
        until(lambda: listens(port) or process.poll() is not None, "the gateway")
        assert process.poll() is None, (directory / "log").read_text()
        yield replace(access, endpoint=f"{'https' if tls else 'http'}://127.0.0.1:{port}", ca_file=ca_file)
    finally:
        process.terminate()
        process.wait()
    assert process.returncode == 0 and "Traceback" not in (directory / "log").read_text()


def stored_bytes(cluster):
    """The size of all the nodes' shard files, finished or not."""
    total = 0
    for name in cluster.nodes:
        for directory, _, files in os.walk(cluster.data_dir(name).shards):
            for file in files:
                try:
                    total += os.stat(os.path.join(directory, file)).st_size
                except FileNotFoundError:
                    continue
    return total
