"""Which filesystem a URL stands for. Nothing is contacted but our own servers."""

from pathlib import Path

import fsspec
import pyarrow.fs
import pytest
from stored import build, holds

import hidx


@pytest.fixture
def hdfs(monkeypatch):
    """Gives the URLs that pyarrow is asked for. `?fails=` has the words of an error, in hex."""
    asked = []

    class Connecting(pyarrow.fs.FileSystem):
        @staticmethod
        def from_uri(root):
            asked.append(root)
            raise OSError(bytes.fromhex(root.partition("?fails=")[2]).decode())

    monkeypatch.setattr(pyarrow.fs, "FileSystem", Connecting)
    return asked


@pytest.mark.parametrize(
    ("url", "root"),
    [
        ("hdfs://ada@node:8020/a", "hdfs://ada@node:8020/"),
        ("hdfs:///a?user=ada", "hdfs://default/?user=ada"),
        ("hdfs:/a", "hdfs://default/"),
    ],
)
def test_hdfs_is_reached_through_pyarrow(hdfs, url, root):
    with pytest.raises(OSError):
        hidx.Reader(url)
    assert set(hdfs) == {root}


def test_the_spellings_of_one_url(url, server, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.port}")
    build(url + "/%41#", None)
    odd = url.replace("s3:", "S3A:").replace("/day", "//day") + "/%41#/?region=us-east-1"
    for spelling in (odd, odd.encode()):
        reader = hidx.Reader(spelling)
        assert holds(reader) and "region" not in reader.path
    with pytest.raises(FileNotFoundError):
        hidx.Reader(url + "/A#")


def test_an_option_that_only_pyarrow_knows_is_refused():
    with pytest.raises(ValueError, match="option"):
        hidx.Reader("gs://bucket/a/b?retry_limit_seconds=9")


@pytest.mark.parametrize(
    ("url", "inside"),
    [
        ("abfss://box@account.dfs.core.windows.net/a/b", "box/a/b"),
        ("abfs://account.dfs.core.windows.net/box/a/b", "box/a/b"),
        ("az://box/a/b", "box/a/b"),
    ],
)
def test_a_filesystem_finds_the_container_in_a_url(url, inside, tmp_path):
    build(url, pyarrow.fs.SubTreeFileSystem(str(tmp_path), pyarrow.fs.LocalFileSystem()))
    assert holds(hidx.Reader(tmp_path / inside))


def test_fsspec_reads_its_own_urls(tmp_path):
    class Mounted(type(fsspec.filesystem("file"))):
        protocol = "mount"

        @classmethod
        def _strip_protocol(cls, path):
            return path.replace("mount://server:21", str(tmp_path))

    build("mount://server:21/a/b", Mounted())
    assert holds(hidx.Reader(tmp_path / "a/b"))


@pytest.mark.parametrize(
    "url",
    [
        "s3://AKIA:hunter2@bucket/a",
        "s3://AKIA:hunter2/x@bucket/a",
        "s3://AKIA:hunter2?x@bucket/a",
        "gs://hunter2@bucket/a",
        "hdfs://ada:hunter2@node/a",
        "https://ada:hunter2@host/a",
        "file://hunter2/a",
        "s3:///hunter2",
        "s3://bucket/../hunter2",
        Path("s3://bucket/hunter2"),
    ],
)
def test_a_bad_url_is_refused_and_not_repeated(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for call in (hidx.Reader, hidx.Builder, hidx.verify, hidx.Index):
        with pytest.raises(ValueError) as caught:
            call(url)
        assert "hunter2" not in str(caught.value)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("url", ["s3://KEY:/hunter2@bucket/a", "s3://KEY:12/hunter2@bucket/a"])
def test_a_filesystem_is_given_no_password(url):
    with pytest.raises(ValueError, match="credentials") as caught:
        hidx.Reader(url, filesystem=fsspec.filesystem("memory"))
    assert "hunter2" not in str(caught.value)


def test_a_live_index_is_refused_at_a_url():
    for call in (hidx.Index, lambda url: hidx.open(url, "c")):
        with pytest.raises(ValueError, match="live index needs a local path"):
            call("s3://bucket/a")


def test_file_urls_and_odd_names_are_local(tmp_path, monkeypatch, cache):
    monkeypatch.chdir(tmp_path)
    with hidx.Index(f"file:{tmp_path}/live") as index:
        index["a"] = "1"
        index.freeze(f"file://localhost{tmp_path}/100%41")
    assert hidx.Reader(f"file://{tmp_path}/100%41").path == tmp_path / "100%41"
    (tmp_path / "c:").mkdir()
    for name in ("c:/x", "s3:x", "file:x"):
        build(name, None)
        assert holds(hidx.Reader(tmp_path / name))
    assert holds(hidx.Reader("c:/x", filesystem=pyarrow.fs.LocalFileSystem()))
    assert not cache.exists()


def test_a_filesystem_takes_its_own_paths_and_any_scheme(tmp_path):
    # Unlike S3, this one has directories and renames.
    fs = pyarrow.fs.SubTreeFileSystem(str(tmp_path), pyarrow.fs.LocalFileSystem())
    for value in (b"old", b"new"):
        build("a/b", fs, value)
        build("a/file", fs, value, shards=None)
    for path in ("a/b", "other://a/b", "a/file"):
        assert holds(hidx.Reader(path, filesystem=fs), b"new")
    assert holds(hidx.Reader(tmp_path / "a/b/manifest-000001"), b"old")
    assert hidx.verify(tmp_path / "a/b") == []
    with pytest.raises(TypeError, match="filesystem="):
        hidx.Reader("a/b", filesystem="s3")


def test_a_filesystem_of_fsspec():
    fs = fsspec.filesystem("memory")
    for value in (b"old", b"new"):
        build("/a/b", fs, value)
        build("/a/file", fs, value, shards=None)
    assert all(holds(hidx.Reader(path, filesystem=fs), b"new") for path in ("/a/b", "/a/file"))
    with pytest.raises(FileNotFoundError):
        hidx.Reader("/a/absent", filesystem=fs)


@pytest.mark.parametrize(
    ("words", "error"),
    [
        ("AWS Error UNKNOWN (HTTP status 403) during HeadObject", PermissionError),
        ("AWS Error INVALID_ACCESS_KEY_ID during GetObject", PermissionError),
        ("When resolving region for bucket 'b': AWS Error ACCESS_DENIED", PermissionError),
        ("Bucket 'b' not found", FileNotFoundError),
        ("google::cloud::Status(UNAVAILABLE: Retry policy exhausted)", ConnectionError),
        ("HDFS connection failed", ConnectionError),
        ("Unable to load libhdfs", OSError),
    ],
)
def test_a_failure_to_connect_is_told_by_its_kind(hdfs, words, error):
    with pytest.raises(OSError, match="hdfs://b/index") as caught:
        hidx.Reader("hdfs://b/index?fails=" + words.encode().hex())
    assert type(caught.value) is error


def test_pyarrow_is_needed_only_for_its_filesystems(run):
    run("""
        import sys
        sys.modules["pyarrow"] = None
        hidx.Builder("index", shards=2, keep=1).finish()
        assert hidx.verify("index") == [] and not hidx.Reader("index")
        try:
            hidx.Reader("s3://bucket/a")
        except ConnectionError:
            pass
        try:
            hidx.Reader("hdfs://bucket/a")
        except ImportError as error:
            assert "pip install pyarrow" in str(error)
        else:
            sys.exit(1)
    """)


def test_failures_through_fsspec_are_not_a_missing_file(monkeypatch):
    fs, url = fsspec.filesystem("memory"), "memory://bucket/denied"
    with hidx.Builder(url, shards=2, filesystem=fs) as builder:
        builder.insert("a", "1")
    reader = hidx.Reader(url, filesystem=fs)

    def cat_file(*_, **__):
        raise PermissionError("no")

    monkeypatch.setattr(type(fs), "cat_file", cat_file)
    with pytest.raises(PermissionError):
        reader.get("a")


def test_a_file_in_the_root_directory_keeps_an_absolute_path():
    fs = fsspec.filesystem("memory")
    build("/users.hidx", fs, shards=None)
    assert fs.isfile("/users.hidx") and holds(hidx.Reader("/users.hidx", filesystem=fs))
