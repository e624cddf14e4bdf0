"""Multipart uploads, and the repair, rebuild and salvage of their objects."""

import hashlib
import io
import zlib
from http.client import IncompleteRead

import pytest
from planaria.runtime.settings import read_values, save_values
from support.harness import MIB, noise, running, until

from .rig import Access, base64, fetch, md5, refused, stored_bytes

PART = 5 * MIB


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running(tmp_path_factory.mktemp("home"), 5, gateway=True, paused=True) as cluster:
        yield cluster


class Upload:
    def __init__(self, s3, bucket, key="k", **options):
        self.s3 = s3
        self.object = {"Bucket": bucket, "Key": key}
        self.ref = {**self.object, "UploadId": s3.create_multipart_upload(**self.object, **options)["UploadId"]}

    def put(self, number, data, **options):
        response = self.s3.upload_part(**self.ref, PartNumber=number, Body=data, **options)
        return {"PartNumber": number} | {
            name: value for name, value in response.items() if name.startswith(("ETag", "Checksum"))
        }

    def complete(self, *parts, **options):
        return self.s3.complete_multipart_upload(**self.ref, MultipartUpload={"Parts": list(parts)}, **options)

    def read(self, **options):
        return self.s3.get_object(**self.object, **options)["Body"].read()


def shard_files(cluster):
    return {(path, path.stat().st_mtime_ns) for name in cluster.nodes for path in cluster.shard_files(name)}


def test_completing_rewrites_nothing_and_frees_what_is_not_used(s3, bucket, cluster):
    upload = Upload(s3, bucket, ContentType="a/b", Metadata={"a": "1"})
    pieces = {2: noise(PART), 7: noise(PART + 1), 10_000: b"end"}
    parts = [upload.put(number, data) for number, data in reversed(pieces.items())][::-1]
    needed = shard_files(cluster)
    upload.put(3, noise(MIB, 1))
    upload.put(3, noise(MIB, 2))
    listed = s3.get_paginator("list_parts").paginate(**upload.ref, PaginationConfig={"PageSize": 3}).build_full_result()
    assert [(part["PartNumber"], part["Size"]) for part in listed["Parts"]] == [
        (2, PART),
        (3, MIB),
        (7, PART + 1),
        (10_000, 3),
    ]
    assert listed["Parts"][1]["ETag"] == f'"{md5(noise(MIB, 2))}"'
    with refused("NoSuchKey"):
        upload.read()

    etag = f'"{md5(b"".join(hashlib.md5(data).digest() for data in pieces.values()))}-3"'
    assert upload.complete(*parts)["ETag"] == etag
    assert upload.complete(*parts)["ETag"] == etag  # A client repeats it if the first response is lost.
    until(lambda: stored_bytes(cluster) == sum(path.stat().st_size for path, _ in needed), "the spare parts to go")
    assert shard_files(cluster) == needed
    whole = b"".join(pieces.values())
    assert upload.read() == whole == cluster.cli("get", f"{bucket}/k", "-").stdout
    assert upload.read(Range=f"bytes={PART - 1}-{2 * PART + 1}") == whole[PART - 1 : 2 * PART + 2]
    assert [upload.read(PartNumber=number) for number in (1, 2, 3)] == list(pieces.values())
    head = s3.head_object(**upload.object, PartNumber=2)
    assert (head["PartsCount"], head["ContentLength"], head["ETag"]) == (3, PART + 1, etag)
    assert (head["ContentType"], head["Metadata"]) == ("a/b", {"a": "1"})
    found = s3.get_object_attributes(**upload.object, ObjectAttributes=["ObjectParts"], MaxParts=1, PartNumberMarker=1)
    assert found["ObjectParts"]["Parts"] == [{"PartNumber": 2, "Size": PART + 1}]
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)
    for late_request in (lambda: upload.complete(parts[0]), lambda: s3.abort_multipart_upload(**upload.ref)):
        with refused("NoSuchUpload", 404):
            late_request()
    s3.delete_object(**upload.object)
    until(lambda: not stored_bytes(cluster), "the deleted object's parts to go")


def test_aborted_and_orphaned_uploads_are_reclaimed(s3, bucket, cluster):
    aborted = Upload(s3, bucket)
    orphaned = Upload(s3, bucket)
    before = stored_bytes(cluster)
    part = aborted.put(1, noise(MIB))
    orphaned.put(1, noise(MIB))
    assert stored_bytes(cluster) > before + 2 * MIB
    s3.abort_multipart_upload(**aborted.ref)
    for late_request in (
        lambda: aborted.put(2, b"late"),
        lambda: aborted.complete(part),
        lambda: s3.list_parts(**aborted.ref),
    ):
        with refused("NoSuchUpload", 404):
            late_request()
    s3.delete_bucket(Bucket=bucket)
    until(lambda: stored_bytes(cluster) == before, "the parts to go")


def test_abandoned_uploads_are_reclaimed(tmp_path):
    with running(tmp_path, 2, gateway=True) as cluster:
        s3 = Access.to(cluster).client()
        Upload(s3, "default").put(1, noise(MIB))
        assert stored_bytes(cluster) > MIB
        cluster.kill("coordinator")
        path = cluster.local.home.settings_file("coordinator")
        save_values(path, read_values(path) | {"upload_seconds": 0.5})
        cluster.start("coordinator")
        until(lambda: not stored_bytes(cluster), "the abandoned part to go")
        assert "Uploads" not in s3.list_multipart_uploads(Bucket="default")


def test_a_wrong_list_of_parts_is_refused_and_the_upload_stays_open(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    upload = Upload(s3, bucket)
    one = upload.put(1, noise(PART))
    two = upload.put(2, b"small")
    empty = upload.put(3, b"")
    for code, parts, options in [
        ("MalformedXML", [], {}),
        ("InvalidPartOrder", [two, one], {}),
        ("InvalidPartOrder", [one, one], {}),
        ("InvalidPart", [one, two | {"PartNumber": 4}], {}),
        ("InvalidPart", [one, two | {"ETag": "other"}], {}),
        ("InvalidPart", [one, two | {"ChecksumCRC32": "AAAAAA=="}], {}),
        ("EntityTooSmall", [one, two, empty], {}),
        ("InvalidRequest", [one, two], {"MpuObjectSize": 1}),
        ("BadDigest", [one, two], {"ChecksumCRC32": "AAAAAA=="}),
        ("PreconditionFailed", [one, two], {"IfNoneMatch": "*"}),
        ("PreconditionFailed", [one, two], {"IfMatch": '"other"'}),
    ]:
        with refused(code):
            upload.complete(*parts, **options)
    with refused("InvalidArgument"):
        upload.put(10_001, b"")
    with refused("NoSuchUpload"):
        s3.list_parts(**upload.ref | {"Key": "another"})
    assert upload.read() == b"old"
    upload.complete(one, empty, IfMatch=md5(b"old"))
    assert upload.read() == noise(PART)
    empty_upload = Upload(s3, bucket)
    empty_upload.complete(empty_upload.put(1, b""))
    assert empty_upload.read() == b""


def test_the_parts_checksums_give_the_objects(s3, access, bucket):
    pieces = [noise(PART), b"end"]
    upload = Upload(s3, bucket, ChecksumAlgorithm="SHA256")
    with refused("InvalidRequest"):
        upload.put(1, b"with boto3's usual CRC32")
    done = upload.complete(
        *(upload.put(number, data, ChecksumAlgorithm="SHA256") for number, data in enumerate(pieces, 1))
    )
    composite = base64(hashlib.sha256(b"".join(hashlib.sha256(data).digest() for data in pieces)).digest()) + "-2"
    head = s3.head_object(**upload.object, ChecksumMode="ENABLED")
    assert done["ChecksumSHA256"] == head["ChecksumSHA256"] == composite and head["ChecksumType"] == "COMPOSITE"

    upload = Upload(s3, bucket, ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT")
    url = s3.generate_presigned_url("upload_part", {**upload.ref, "PartNumber": 2})
    parts = upload.put(1, pieces[0]), {"PartNumber": 2, "ETag": fetch(url, "PUT", pieces[1]).headers["ETag"]}
    whole = base64(zlib.crc32(b"".join(pieces)).to_bytes(4))
    upload.complete(*parts, ChecksumCRC32=whole)
    got = s3.get_object(**upload.object)
    assert (got["ChecksumCRC32"], got["ChecksumType"], got["Body"].read()) == (whole, "FULL_OBJECT", b"".join(pieces))
    with refused("InvalidRequest"):
        Upload(s3, bucket, ChecksumAlgorithm="SHA256", ChecksumType="FULL_OBJECT")


def test_boto3s_managed_transfers_and_parts_by_copy(s3, bucket):
    data = noise(17 * MIB + 3)
    fetched = io.BytesIO()
    s3.upload_fileobj(io.BytesIO(data), bucket, "source")
    s3.copy({"Bucket": bucket, "Key": "source"}, bucket, "copy")
    s3.download_fileobj(bucket, "copy", fetched)
    assert fetched.getvalue() == data
    (etag,) = {listed["ETag"] for listed in s3.list_objects_v2(Bucket=bucket)["Contents"]}
    assert etag.endswith('-3"')
    upload = Upload(s3, bucket)
    part = {**upload.ref, "PartNumber": 1, "CopySource": f"{bucket}/source"}
    for code, text in [
        ("InvalidRange", f"bytes=0-{len(data)}"),
        ("InvalidArgument", "bytes=5-"),
        ("InvalidArgument", "5"),
    ]:
        with refused(code):
            s3.upload_part_copy(**part, CopySourceRange=text)
    result = s3.upload_part_copy(**part, CopySourceRange=f"bytes={8 * MIB - 2}-{8 * MIB + 1}")["CopyPartResult"]
    upload.complete({"PartNumber": 1, "ETag": result["ETag"]})
    assert upload.read() == data[8 * MIB - 2 : 8 * MIB + 2]


def test_multipart_objects_are_rebuilt_and_salvaged_and_lost_parts_replace_nothing(tmp_path):
    with running(tmp_path / "home", 2, gateway=True, paused=True) as cluster:
        s3 = Access.to(cluster).client()
        pieces = [noise(PART), b"small enough for a row"]
        upload = Upload(s3, "default", Metadata={"a": "1"}, ChecksumAlgorithm="CRC32")
        parts = [upload.put(number, data) for number, data in [(9, pieces[1]), (5, noise(MIB)), (4, pieces[0])]]
        upload.complete(parts[2], parts[0])
        head = s3.head_object(**upload.object, ChecksumMode="ENABLED") | {"ResponseMetadata": None}
        cluster.client.create_bucket("later")  # This returns once the nodes have all earlier notices.

        cluster.kill("coordinator", wipe=True)
        cluster.start("coordinator")
        cluster.cli("catalog", "rebuild")
        assert s3.head_object(**upload.object, ChecksumMode="ENABLED") | {"ResponseMetadata": None} == head
        assert upload.read() == b"".join(pieces)

        lost_upload = Upload(s3, "default")
        part = lost_upload.put(1, noise(MIB, 1))
        cluster.kill(*cluster.nodes)
        cluster.cli("salvage", cluster.local.home.data_dir("node-2"), "--into", tmp_path / "salvaged")
        assert (tmp_path / "salvaged/default/k").read_bytes() == b"".join(pieces)

        cluster.kill(*cluster.nodes, wipe=True)
        cluster.start(*cluster.nodes)
        with refused("InvalidPart"):
            lost_upload.complete(part)
        assert s3.head_object(**upload.object)["ETag"] == head["ETag"]
        lost_upload.complete(lost_upload.put(1, noise(MIB, 1)))
        assert lost_upload.read() == noise(MIB, 1)


def test_parts_are_scrubbed_and_repaired_before_and_after_completing(s3, access, cluster):
    for name in [bucket.name for bucket in cluster.client.buckets()]:
        cluster.client.delete_folder(name)
        cluster.client.delete_bucket(name)
    until(lambda: not stored_bytes(cluster), "an empty cluster")
    cluster.client.create_bucket("parts", "2+2")
    upload = Upload(s3, "parts")
    pieces = [noise(PART), noise(MIB)]
    parts = [upload.put(1, pieces[0])]
    lost = next(name for name in cluster.nodes if cluster.shard_files(name))
    cluster.kill(lost, wipe=True)
    cluster.repair()
    cluster.start(lost)
    upload.complete(*parts, upload.put(2, pieces[1]))
    regenerated = [shard for shard in cluster.client.stat("parts/k").shards if shard.generation]
    assert [shard.part for shard in regenerated] == [0]

    _, last = min((path.stat().st_size, path) for path, _ in shard_files(cluster))
    last.write_bytes(bytes(1000) + last.read_bytes()[1000:])
    assert [entry["key"] for entry in cluster.json("scrub", code=1)["damaged"]] == ["k"]
    cluster.repair()
    assert cluster.json("scrub")["damaged"] == [] and upload.read() == b"".join(pieces)

    # With the second part gone for good, the response has started and can only break off.
    for path, _ in shard_files(cluster):
        if path.name.partition(".")[0] == last.name.partition(".")[0]:
            path.unlink()
    with pytest.raises((IncompleteRead, ConnectionError)):
        access.send("GET", "/parts/k")
    assert access.send("GET", "/parts/k?partNumber=2").code == "ServiceUnavailable"


def test_a_put_that_is_cut_into_segments_stays_one_part_through_a_rebuild_and_a_salvage(tmp_path):
    with running(tmp_path / "home", 2, gateway=True, paused=True, segment_bytes=2 * MIB) as cluster:
        s3 = Access.to(cluster).client()
        where = {"Bucket": "default", "Key": "k"}
        data = noise(5 * MIB)
        with refused("BadDigest"):
            s3.put_object(**where, Body=data, ContentMD5=base64(bytes(16)))
        s3.put_object(**where, Body=data, Metadata={"a": "1"}, ChecksumAlgorithm="CRC32")
        assert {shard.part for shard in cluster.client.stat("default/k").shards} == {0, 1, 2}
        assert "Uploads" not in s3.list_multipart_uploads(Bucket="default")
        cluster.client.create_bucket("later")  # This returns once the nodes have all earlier notices.

        cluster.kill("coordinator", wipe=True)
        cluster.start("coordinator")
        cluster.cli("catalog", "rebuild")
        got = s3.get_object(**where, PartNumber=1, ChecksumMode="ENABLED")
        assert (got["Body"].read(), got["ETag"], got["Metadata"]) == (data, f'"{md5(data)}"', {"a": "1"})
        assert got["ChecksumCRC32"] == base64(zlib.crc32(data).to_bytes(4))
        assert "PartsCount" not in got

        cluster.kill(*cluster.nodes)
        cluster.cli("salvage", cluster.local.home.data_dir("node-2"), "--into", tmp_path / "salvaged")
        assert [path.read_bytes() for path in (tmp_path / "salvaged").rglob("k")] == [data]
