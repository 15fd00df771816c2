"""Seeded random Arrow data."""

import datetime as dt
from decimal import Decimal

import pyarrow as pa

INTEGERS = [pa.int8(), pa.int16(), pa.int32(), pa.int64()]
INTEGERS += [pa.uint8(), pa.uint16(), pa.uint32(), pa.uint64()]
# Polars and DuckDB hold these without loss.
COMMON = [
    *INTEGERS,
    *(pa.bool_(), pa.float32(), pa.float64(), pa.decimal128(20, 3)),
    *(pa.string(), pa.large_string(), pa.string_view(), pa.binary()),
    *(pa.date32(), pa.time64("us"), pa.timestamp("ms"), pa.timestamp("us", "UTC")),
    pa.dictionary(pa.int8(), pa.string()),
]
ALL = [
    *COMMON,
    *(pa.null(), pa.float16(), pa.binary(2), pa.large_binary(), pa.binary_view()),
    *(pa.decimal32(5, 1), pa.decimal64(12, 12), pa.decimal256(60, 5)),
    *(pa.date64(), pa.time32("s"), pa.time32("ms"), pa.time64("ns")),
    *(pa.timestamp("s", "Asia/Kolkata"), pa.timestamp("ns"), pa.duration("s"), pa.duration("ns")),
]
NAMES = ["plain", "two words", "two_words", "9é", "^a.*$", "*"]
TEXTS = ["", "a", "é\t\\", "x" * 13, "\n" * 200]


def random_type(rng, flat, depth=2):
    match rng.randrange(7 if depth else 1):
        case 4:
            return rng.choice([pa.list_, pa.large_list])(random_type(rng, flat, depth - 1))
        case 5:
            names = rng.sample(NAMES[:4], rng.randint(1, 3))
            return pa.struct([(name, random_type(rng, flat, depth - 1)) for name in names])
        case 6 if flat is ALL:
            inner = random_type(rng, COMMON[:-1], depth - 1)
            return rng.choice([pa.list_(inner, 2), pa.map_(pa.int8(), inner)])
    return rng.choice(flat)


def random_value(rng, kind):
    types = pa.types
    if rng.random() < 0.2 or types.is_null(kind):
        return None
    if types.is_struct(kind):
        return {field.name: random_value(rng, field.type) for field in kind}
    if types.is_map(kind):
        return [(key, random_value(rng, kind.item_type)) for key in range(rng.randrange(3))]
    if types.is_nested(kind):
        size = getattr(kind, "list_size", rng.randrange(4))
        return [random_value(rng, kind.value_type) for _ in range(size)]
    if types.is_integer(kind):
        low = -(2 ** (kind.bit_width - 1)) if types.is_signed_integer(kind) else 0
        high = low + 2**kind.bit_width - 1
        return rng.choice([low, high, 1, rng.randint(low, high)])
    if types.is_floating(kind):
        return rng.choice([float("nan"), float("-inf"), -0.0, rng.random()])
    if types.is_decimal(kind):
        most = 10**kind.precision - 1
        return Decimal(f"{rng.choice([most, -most, rng.randint(-300, 300)])}e-{kind.scale}")
    if types.is_date(kind):
        return dt.date(1970, 1, 1) + dt.timedelta(rng.randint(-99_999, 99_999))
    if types.is_temporal(kind):
        return rng.randrange(86_400) if types.is_time(kind) else rng.randint(-(10**9), 10**9)
    if types.is_boolean(kind):
        return rng.random() < 0.5
    return rng.randbytes(2) if types.is_fixed_size_binary(kind) else rng.choice(TEXTS)


def random_columns(rng, flat, rows):
    kinds = {name: random_type(rng, flat) for name in rng.sample(NAMES, rng.randrange(5))}
    return {
        name: pa.array([random_value(rng, kind) for _ in range(rows + 1)], kind)[1:]
        for name, kind in kinds.items()
    }


def shown(rows):
    """Rows as text, in which NaN equals NaN and -0.0 is not 0.0."""
    return [repr(row) for row in rows]
