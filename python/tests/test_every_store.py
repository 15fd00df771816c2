"""One suite for every client and every imitation of a store."""

import json
import os
import pickle
import random
import signal
import socket
import subprocess
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import s3
import servers
import stored
from s3 import Fault
from servers import Way
from stored import KEYS, SHARD_GET, holds

import hidx

OWN = ["s3", "azure", "http"]
THROUGH_OTHERS = ["pyarrow s3", "s3fs", "pyarrow azure", "pyarrow gcs"]
# Two shards of 10 MB: each is uploaded in parts, and is worth reading by range.
BLOBS = [random.Random(n).randbytes(1000) for n in range(20_000)]
USERS = pa.table({"id": range(len(BLOBS)), "blob": BLOBS})


@pytest.fixture(scope="module")
def azurite():
    with servers.azurite() as port:
        servers.azure_client(port).create_dir("bucket")
        yield port


@pytest.fixture(scope="module")
def gcs():
    with servers.gcs() as port:
        yield port


@pytest.fixture(scope="module")
def nginx(tmp_path_factory):
    with servers.nginx(root := tmp_path_factory.mktemp("site")) as port:
        yield root, port


@pytest.fixture(params=OWN + THROUGH_OTHERS)
def way(request, monkeypatch):
    get, key = request.getfixturevalue, f"{uuid.uuid4().hex}/an index"
    if "s3" in request.param:
        port = get("server").port
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
        clients = {"pyarrow s3": s3.filesystem, "s3fs": servers.s3fs_client}
        return Way(get("url"), clients.get(request.param, lambda _: None)(port))
    if request.param == "azure":
        monkeypatch.setenv(
            "AZURE_STORAGE_CONNECTION_STRING",
            f"AccountName={servers.ACCOUNT};AccountKey={servers.KEY};"
            f"BlobEndpoint=http://127.0.0.1:{get('azurite')}/{servers.ACCOUNT}",
        )
        return Way(f"az://bucket/{key}")
    if request.param == "pyarrow azure":
        return Way(f"az://bucket/{key}", servers.azure_client(get("azurite")))
    if request.param == "pyarrow gcs":
        return Way(f"gs://bucket/{key.replace(' ', '-')}", servers.gcs_client(get("gcs")))
    root, port = get("nginx")
    (root / key).parent.mkdir()
    return Way(f"http://127.0.0.1:{port}/{key}", None, str(root / key))


def build(way, value=b"v", shards=4, **options):
    stored.build(way.written_at, way.filesystem, value, shards, **options)


def read(way, **options):
    return hidx.Reader(way.url, filesystem=way.filesystem, **options)


@pytest.mark.parametrize("shards", [None, 3])
def test_publishing_reading_and_refreshing(way, shards, in_child):
    with pytest.raises(FileNotFoundError):
        read(way)
    build(way, b"old", shards)
    reader = read(way)
    in_child(lambda: holds(read(way), b"old") or 1 / 0)
    one = {"keep": 1, "keep_for": 0}
    # Another client, which shares nothing that the first remembers.
    build(pickle.loads(pickle.dumps(way)), b"new", shards, **(one if shards else {}))
    in_child(lambda: holds(reader, b"old") or 1 / 0)
    assert holds(reader, b"old")
    assert reader.refresh() and holds(reader, b"new") and not reader.refresh()
    build(way, b"newer", shards)
    assert dict(pickle.loads(pickle.dumps(reader)).items()) == {k: k + b"newer" for k in KEYS}
    assert hidx.verify(way.url, filesystem=way.filesystem) == []
    with pytest.raises(FileNotFoundError):
        hidx.Reader(f"{way.url}/manifest-000001", filesystem=way.filesystem)
    with pytest.raises(FileExistsError):
        build(way, shards=None if shards else 2)


@pytest.mark.parametrize("shards", [None, 2])
def test_updates(way, shards):
    build(way, b"old", shards)
    place = {"filesystem": way.filesystem}
    if way.filesystem is not None:
        with pytest.raises(ValueError, match="only"):
            hidx.Updater(way.written_at, **place)
    terms = place | {"only_writer": way.filesystem is not None}
    with hidx.Updater(way.written_at, **terms) as updater:
        updater.insert("new", "1")
        updater.remove(KEYS[0])
    for preload in False, True:
        found = read(way, preload=preload).get_many(["new", *KEYS[:2]])
        assert found == [b"1", None, KEYS[1] + b"old"]
    assert hidx.verify(way.url, **place) == []
    if shards:
        assert holds(read(way, generation=1), b"old")
        hidx.compact(way.written_at, **terms)
        hidx.restore(way.written_at, 1, **terms)
        assert [it["generation"] for it in hidx.history(way.written_at, **place)] == [1, 2, 3, 4]
        assert holds(read(way), b"old")


def test_a_few_keys_are_read_by_range_and_many_from_a_copy(way, cache):
    options = {"key": "id", "shards": 2, "compress": False, "filesystem": way.filesystem}
    hidx.write_table(USERS, way.written_at, **options)
    table = hidx.Table(way.url, filesystem=way.filesystem)
    table = pickle.loads(pickle.dumps(table))
    assert table[7] == {"id": 7, "blob": BLOBS[7]} and -1 not in table
    few = table.join(pa.table({"id": [9, None, -1, 19_999, 9]}))["blob"]
    assert few.to_pylist() == [BLOBS[9], None, None, BLOBS[-1], BLOBS[9]]
    assert not list(cache.glob("*"))
    assert table.join(USERS.select(["id"])) == USERS and len(list(cache.iterdir())) == 2


@pytest.mark.parametrize("way", OWN, indirect=True)
def test_the_tool(way, tool, tmp_path, cache):
    def run(command, *arguments, **options):
        return tool(command, *arguments, **options).stdout

    names = [f"user {n}" for n in range(len(BLOBS))]
    pq.write_table(USERS.append_column("name", pa.array(names)), "users.parquet")
    run("build --table --key id --shards 2 --no-compress", way.written_at, "users.parquet")
    assert json.loads(run("get", way.url, "42"))["name"] == "user 42"
    run("get", way.url, "20000", codes=(1,))
    (tmp_path / "in.csv").write_text("user_id\n7\nx\n20001\n")
    joined = run("join --on user_id --columns name", way.url, "in.csv")
    assert joined == "user_id,name\n7,user 7\nx,\n20001,\n"
    (tmp_path / "keys").write_text("5\n06\n")
    assert [json.loads(it)["id"] for it in run("get --keys keys", way.url).splitlines()] == [5, 6]
    assert json.loads(run("stat --json", way.url))["table"]["key"] == ["id"]
    assert not list(cache.glob("*"))

    pq.write_table(USERS.select(["id"]), "in.parquet")
    run("join --on id --columns blob -o out.parquet", way.url, "in.parquet")
    assert pq.read_table("out.parquet") == USERS
    assert "ok, sharded, 20,000 keys" in run("verify", way.url)
    run("freeze --no-compress", way.url, way.written_at + ".hidx")
    assert json.loads(run("stat --json", way.url + ".hidx"))["kind"] == "frozen"
    assert run("dump --hex", way.url + ".hidx").count("\n") == len(BLOBS)
    for command in (["put", way.url, "a", "b"], ["repair", way.url, "out"]):
        assert "local path" in tool("", *command, codes=(2,)).stderr
    assert "no index" in tool("get", way.url + "x", "1", codes=(4,)).stderr


@pytest.mark.parametrize("way", ["s3", "azure"], indirect=True)
def test_racing_publishers_each_leave_their_generation(way):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda value: build(way, value, 1, keep=9), [b"a", b"b", b"c", b"d"]))
    values = {read(way)[KEYS[0]][-1:]}
    for number in range(1, 10):
        try:
            values.add(hidx.Reader(f"{way.url}/manifest-{number:06}")[KEYS[0]][-1:])
        except FileNotFoundError:
            continue
    assert values == {b"a", b"b", b"c", b"d"}


@pytest.mark.parametrize("way", ["s3", "pyarrow s3", "s3fs"], indirect=True)
def test_every_client_of_s3_fails_alike(way, server):
    with pytest.raises(FileNotFoundError):
        hidx.Builder("s3://mistyped/index", shards=2, filesystem=way.filesystem)
    assert not server.seen("^PUT /mistyped$")
    # As under a policy for what is within the directory.
    server.faults.append(Fault("^(GET|HEAD) .*/an index$", 403))
    build(way)
    for status, error in ((403, PermissionError), (400, PermissionError)):
        reader = read(way)
        server.faults[1:] = [Fault(SHARD_GET, status)]
        with pytest.raises(error):
            holds(reader)


@pytest.mark.parametrize("way", ["s3"], indirect=True)
def test_a_failed_part_is_sent_again_by_itself(way, server):
    server.faults.append(Fault("partNumber=2", 503, 2))
    hidx.write_table(USERS, way.url, key="id", compress=False)
    assert [len(server.seen(f"partNumber={n}")) for n in (1, 2, 3)] == [1, 3, 1]
    server.faults.append(Fault("partNumber=2", 403))
    with pytest.raises(PermissionError):
        hidx.write_table(USERS[5:], f"{way.url}-2", key="id", compress=False)
    assert server.seen("^DELETE .*uploadId") and len(hidx.Table(way.url)) == len(USERS)
    with pytest.raises(FileNotFoundError):
        hidx.Table(f"{way.url}-2")


@pytest.mark.parametrize("way", ["s3"], indirect=True)
def test_a_file_that_is_put_on_a_condition_has_the_time_of_its_parts(way, server, monkeypatch):
    hidx.write_table(USERS[:1], way.url, key="id")
    server.faults.append(Fault("^PUT .*index$", lambda: time.sleep(5)))
    monkeypatch.setenv("HIDX_STORE_TIMEOUT", "4")
    hidx.write_table(USERS, way.url, key="id", compress=False)
    assert len(hidx.Table(way.url)) == len(USERS) and not server.seen("partNumber")


@pytest.mark.parametrize("way", ["s3"], indirect=True)
def test_a_uuid_is_told_from_one_stored_key(way, tool, cache):
    ids = pa.array([uuid.UUID(int=n << 64 | 0xFF).bytes for n in range(len(BLOBS))], pa.uuid())
    hidx.write_table(USERS.set_column(0, "id", ids), way.url, key="id", compress=False)
    assert tool("get", way.url, str(uuid.UUID(int=0xFF))).stdout and not list(cache.glob("*"))


@pytest.mark.parametrize("way", ["s3", "pyarrow s3", "s3fs"], indirect=True)
def test_shards_at_a_bucket_s_root(way):
    root = Way(way.url.rsplit("/", 2)[0], way.filesystem)
    build(root)
    assert holds(read(root))


@pytest.mark.parametrize("way", ["azure"], indirect=True)
def test_azure_s_directories_and_accounts(way, azurite):
    # As with a hierarchical namespace, the directory is an empty blob.
    stored.put(way.url, servers.azure_client(azurite), "", b"")
    build(way)
    named = way.url.replace("az://bucket", f"abfss://bucket@{servers.ACCOUNT}.dfs.invalid")
    assert holds(hidx.Reader(named))


@pytest.mark.parametrize("way", ["s3"], indirect=True)
def test_a_failure_within_the_success_that_ends_an_upload(way, server):
    server.faults.append(fault := Fault("^POST .*uploadId", 200, 1))
    hidx.write_table(USERS, way.url, key="id", compress=False)
    assert fault.times == 0 and len(hidx.Table(way.url)) == len(USERS)


@pytest.fixture
def silent():
    """The port of a server that never answers."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server.getsockname()[1]


@pytest.mark.parametrize("client", [lambda _: None, servers.gcs_client, servers.s3fs_client])
def test_the_time_limit_and_ctrl_c_end_a_wait(silent, client, monkeypatch, request):
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{silent}")
    attempt = partial(hidx.Reader, "s3://bucket/index", filesystem=client(silent))
    request.addfinalizer(partial(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT)))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        attempt()
    monkeypatch.setenv("HIDX_STORE_TIMEOUT", "0.3")
    with pytest.raises(ConnectionError, match="no answer for 300ms"):
        attempt()


@pytest.mark.parametrize("way", ["s3"], indirect=True)
def test_an_interrupted_tool_leaves_the_old_index_and_no_local_file(way, tool, server, tmp_path):
    build(way)
    (scratch := tmp_path / "scratch").mkdir()
    (tmp_path / "in.tsv").write_text("a\tb\n")
    server.faults.append(Fault("^PUT .*/shard-", lambda: (child.terminate(), child.wait()), 1))
    command = [os.environ["HIDX_TOOL"], "build", way.url, "in.tsv", "--shards", "1"]
    child = subprocess.Popen(command, env=os.environ | {"TMPDIR": str(scratch)})
    assert child.wait(60) == -signal.SIGTERM
    assert holds(read(way)) and not list(scratch.iterdir())
