"""An S3 client for the gateway of the three sites."""

import json
import time
from contextlib import closing, contextmanager

import boto3
from botocore.config import Config


@contextmanager
def s3_client(sites, timeout_seconds=60):
    """On the operator's host, with a new key for the default bucket. It repeats no request."""
    key = json.loads(sites.shell(f"planaria key create s3-{time.time_ns()} --bucket default --json"))
    with sites.network.entered("laptop"):
        client = client_of("https://10.1.0.2:7402", key, sites.directory / "laptop" / "ca.crt", timeout_seconds)
        with closing(client):
            yield client


def client_of(endpoint, key, ca_file, timeout_seconds=60):
    """`key` is what `key create --json` prints."""
    config = Config(
        proxies={}, retries={"total_max_attempts": 1}, read_timeout=timeout_seconds, connect_timeout=timeout_seconds
    )
    return boto3.client(
        "s3",
        "us-east-1",
        endpoint_url=endpoint,
        aws_access_key_id=key["access_key"],
        aws_secret_access_key=key["secret_key"],
        verify=str(ca_file),
        config=config,
    )
