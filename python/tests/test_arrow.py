import gc
import sys
import threading

import pyarrow as pa
import pyarrow.compute as pc
import pytest

import hidx

KEYS = [None if i % 5 == 0 else f"key {i * 7}" for i in range(600)] + ["", "é", "empty value" * 2]
SMALL = [pa.string(), pa.binary()]
LARGE = [pa.large_string(), pa.large_binary(), pa.string_view(), pa.binary_view()]


def expected(records, keys):
    return [None if key is None else records.get(key.encode()) for key in keys]


@pytest.mark.parametrize("kind", SMALL + LARGE, ids=str)
def test_types_slices_and_chunks(reader, records, kind):
    array = pa.array(KEYS, kind)
    for part in (slice(None), slice(3, None), slice(9, 77), slice(11, 11), slice(0, 0)):
        found = reader.get_many(array[part])
        found.validate(full=True)
        assert found.type == (pa.binary() if kind in SMALL else pa.large_binary())
        assert found.to_pylist() == expected(records, KEYS[part])
    found = reader.get_many(pa.chunked_array([array[:13], array[:0], array[13:]]))
    assert isinstance(found, pa.ChunkedArray)
    assert found.to_pylist() == expected(records, KEYS)
    assert len(reader.get_many(pa.chunked_array([], kind))) == 0


def test_fixed_width_and_null_types(reader):
    keys = pa.array([b"xx", b"\xff\0", None, b"no"], pa.binary(2))[1:]
    assert reader.get_many(keys).to_pylist() == [b"\0\xfe", None, None]
    assert reader.get_many(pa.array([b""], pa.binary(0))).to_pylist() == [b"empty key"]
    assert reader.get_many(pa.nulls(2)).to_pylist() == [None, None]


@pytest.fixture
def numbers(path):
    with hidx.Index(path) as index:
        index.update((str(n), f"is {n}") for n in (0, 7, -128, 255, -(2**63), 2**64 - 1))
        yield index


@pytest.mark.parametrize("bits", [8, 16, 32, 64])
@pytest.mark.parametrize("sign", ["int", "uint"])
def test_integers_are_decimal_text(numbers, sign, bits):
    ends = [-(2 ** (bits - 1)), 2 ** (bits - 1) - 1] if sign == "int" else [0, 2**bits - 1]
    keys = [0, 7, None, 8, *ends]
    found = numbers.get_many(pa.array(keys, f"{sign}{bits}")[1:])
    assert found.to_pylist() == [None if n is None else numbers.get(str(n)) for n in keys[1:]]


@pytest.mark.parametrize("encode", [pc.dictionary_encode, pc.run_end_encode])
def test_encoded_arrays(reader, records, encode):
    keys = [key for key in KEYS for _ in range(2)]
    array = encode(pa.array(keys))
    for part in (slice(None), slice(3, None), slice(9, 77), slice(11, 11)):
        assert reader.get_many(array[part]).to_pylist() == expected(records, keys[part])
    chunks = pa.chunked_array([encode(pa.array(keys[:101])), encode(pa.array(keys[101:]))])
    assert reader.get_many(chunks).to_pylist() == expected(records, keys)


def test_odd_dictionaries(numbers):
    def look_up(codes, values):
        array = pa.DictionaryArray.from_arrays(pa.array(codes, pa.int8()), values, safe=False)
        return numbers.get_many(array).to_pylist()

    assert look_up([1, 0, None], pa.array([1, None, 7])[1:]) == [b"is 7", None, None]
    assert look_up([None], pa.array([], pa.string())) == [None]
    assert look_up([0], pa.array(["7"], pa.string_view())) == [b"is 7"]
    for code in (1, -1):
        with pytest.raises(ValueError, match="dictionary"):
            look_up([code], pa.array(["7"]))


@pytest.mark.parametrize(
    "bad",
    [
        pa.array([True]),
        pa.array([1.0]),
        pa.array([1.0]).dictionary_encode(),
        pa.array([1], pa.date32()),
        pa.array([1], pa.timestamp("s")),
        pa.array([1], pa.duration("s")),
        pa.array([1], pa.decimal128(5, 0)),
        pa.array([1], pa.bool8()),
        pa.array([["a"]]),
        pa.table({"key": ["a"]}),
        pa.record_batch({"key": ["a"]}),
    ],
    ids=lambda bad: str(getattr(bad, "type", type(bad).__name__)),
)
def test_other_types_are_refused(numbers, bad):
    with pytest.raises(TypeError, match="string or binary"):
        numbers.get_many(bad)


class Producer:
    def __init__(self, capsules):
        self.__arrow_c_array__ = lambda: capsules


def test_any_producer(reader):
    schema, array = pa.array(["é", None]).__arrow_c_array__()
    with pytest.raises(ValueError):
        reader.get_many(Producer((array, schema)))
    found = reader.get_many(Producer((schema, array)))
    with pytest.raises(ValueError, match="consumed"):
        reader.get_many(Producer((schema, array)))
    reader.close()
    assert (len(found), list(found), found[-2]) == (2, [b"acute", None], b"acute")
    for row in (2, -3):
        with pytest.raises(IndexError):
            found[row]
    assert pa.array(found).to_pylist() == pa.array(found).to_pylist() == [b"acute", None]


def test_releases_the_input(reader):
    gc.collect()
    before = pa.total_allocated_bytes()
    reader.get_many(pa.array(KEYS))
    reader.get_many(pa.chunked_array([KEYS]))
    assert pa.total_allocated_bytes() == before


def test_more_than_2_gib_of_values(path):
    value = bytes(range(256)) * 4096
    with hidx.Index(path) as index:
        index.update(big=value, end="end")
        found = index.get_many(pa.array(["big"] * 2049 + [None, "end"]))
    assert found.type == pa.large_binary()
    assert found[-3:].to_pylist() == [value, None, b"end"]


@pytest.mark.parametrize(
    "convert", [list, lambda keys: Producer(pa.array(keys).__arrow_c_array__())]
)
def test_other_threads_run_meanwhile(reader, convert):
    # With an endless switch interval, the thread gets past `go` only if a call gives up the GIL.
    batches, go, ran = [convert(KEYS * 50) for _ in range(100)], threading.Event(), []
    thread = threading.Thread(target=lambda: ran.append(go.wait()))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        thread.start()
        go.set()
        while batches and not ran:
            reader.get_many(batches.pop())
        assert ran
    finally:
        sys.setswitchinterval(interval)
        thread.join()


def test_insert_many(path):
    with hidx.Builder(path) as builder:
        builder.insert_many(
            pa.chunked_array([["a"], ["b", "c"]]), pa.array([None, b"1", b"", b"3"])[1:]
        )
        with pytest.raises(ValueError, match=r"values\[1\] is null"):
            builder.insert_many(pa.array(["d", "e"]), pa.array(["4", None]))
        with pytest.raises(ValueError, match="2 keys but 1 values"):
            builder.insert_many(pa.array(["d", "e"]), pa.array(["4"]))
        with pytest.raises(TypeError, match="Arrow"):
            builder.insert_many(["d"], ["4"])
    assert hidx.Reader(path) == {b"a": b"1", b"b": b"", b"c": b"3"}
