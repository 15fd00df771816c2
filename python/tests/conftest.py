import itertools
import os
import re
import resource
import signal
import subprocess
import sys
import textwrap
import traceback
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest

import hidx

STORES = "AWS_", "AZURE_", "GOOGLE_", "STORAGE_EMULATOR", "CLOUD_STORAGE"
RECORDS = {b"": b"empty key", b"empty value": b"", b"\xff\0": b"\0\xfe", "é".encode(): b"acute"} | {
    b"key %d" % i: b"value %d " % i * (i % 7) for i in range(3000)
}


@pytest.fixture
def records():
    return dict(RECORDS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "index"


@pytest.fixture(params=["live", "frozen", "sharded"])
def reader(request, path):
    if request.param == "live":
        writer = hidx.Index(path)
    else:
        writer = hidx.Builder(path, shards=5 if request.param == "sharded" else None)
    with writer:
        writer.update(RECORDS)
    with hidx.Reader(path) as reader:
        yield reader


@pytest.fixture
def examples():
    """The blocks of Python on a page of the manual."""
    docs = Path(__file__).parents[2] / "docs"
    return lambda page: re.findall(r"```python\n(.*?)```", (docs / page).read_text(), re.DOTALL)


@pytest.fixture
def in_child():
    """Runs a function in a forked child, and fails if it raises or hangs."""

    def run(function):
        if (pid := os.fork()) == 0:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(60)
            try:
                function()
            except BaseException:
                traceback.print_exc()
                os._exit(1)
            os._exit(0)
        assert os.waitpid(pid, 0)[1] == 0

    return run


@pytest.fixture
def run(tmp_path):
    """Runs a program to its end in the directory of `path`, and gives its standard error."""

    def run(program):
        command = [sys.executable, "-c", "import hidx\n" + textwrap.dedent(program)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stderr

    return run


@pytest.fixture
def tool(tmp_path, monkeypatch):
    """Runs the build that `HIDX_TOOL` names, which reads Parquet, in the directory of `path`."""
    program = os.environ.get("HIDX_TOOL") or pytest.skip("HIDX_TOOL is not set")
    monkeypatch.chdir(tmp_path)

    def run(arguments, *more, codes=(0,), text=True):
        command = [program, *arguments.split(), *more]
        done = subprocess.run(command, capture_output=True, text=text)
        assert done.returncode in codes, done.stderr
        return done

    return run


@pytest.fixture
def disk_full_at():
    """Within the block, writes past so many bytes of any file fail."""

    @contextmanager
    def limit(size):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limit


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    """The directory of the copies. No test uses the user's, or a store that it did not set up."""
    root = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("HIDX_CACHE", str(root))
    monkeypatch.delenv("HIDX_CACHE_SIZE", raising=False)
    monkeypatch.setenv("HIDX_STORE_RETRIES", "2")
    for name in [name for name in os.environ if name.startswith(STORES)]:
        monkeypatch.delenv(name)
    # Nothing listens on this port.
    nowhere = "http://127.0.0.1:1"
    for name, value in {
        "AWS_ENDPOINT_URL": nowhere,
        "AWS_ACCESS_KEY_ID": "dummy-access-key",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_EC2_METADATA_DISABLED": "true",
        "GOOGLE_BASE_URL": nowhere,
        "GOOGLE_BEARER_TOKEN": "dummy-token",
    }.items():
        monkeypatch.setenv(name, value)
    return root / f"hidx-{os.geteuid()}"


@pytest.fixture(scope="session")
def s3_server():
    import s3

    server = s3.Server()
    server.numbers = itertools.count()
    yield server
    server.stop()


@pytest.fixture
def server(s3_server):
    s3_server.faults.clear()
    s3_server.requests.clear()
    return s3_server


@pytest.fixture
def fs(server):
    """A client of `server`. It does not retry, so that tests count the package's own attempts."""
    import pyarrow.fs
    import s3

    return s3.filesystem(server.port, retry_strategy=pyarrow.fs.AwsStandardS3RetryStrategy(1))


@pytest.fixture
def url(server):
    """A free place in a new bucket."""
    return server.bucket(f"bucket{next(server.numbers)}") + "/day=1/an index"


@pytest.fixture(scope="session")
def executors_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache") / f"hidx-{os.geteuid()}"


@pytest.fixture(scope="session")
def spark(tmp_path_factory, executors_cache):
    """Two executor processes, which share a cache of 256 KiB."""
    import cluster

    conf = {
        "spark.task.maxFailures": "2",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.execution.arrow.maxRecordsPerBatch": "100",
        "spark.scheduler.minRegisteredResourcesRatio": "1",
        # The jobs are too short for the optimising compiler to pay.
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",
        "spark.executor.extraJavaOptions": "-XX:TieredStopAtLevel=1",
        "spark.executorEnv.HIDX_CACHE": str(executors_cache.parent),
        "spark.executorEnv.HIDX_CACHE_SIZE": "256K",
        "spark.executorEnv.HIDX_STORE_RETRIES": "2",
    }
    session = cluster.start(tmp_path_factory.mktemp("spark"), 2, 1, 1024, **conf)
    yield session
    session.stop()


@pytest.fixture
def around_tasks(spark, monkeypatch):
    """Has `wrapper(task, batches)` run in place of each task that writes a shard."""
    frame = type(spark.range(0))
    plain = frame.mapInArrow

    def patch(wrapper):
        def wrapped(rows, task, schema):
            return plain(rows, partial(wrapper, task) if "receipt" in str(schema) else task, schema)

        monkeypatch.setattr(frame, "mapInArrow", wrapped)

    return patch
