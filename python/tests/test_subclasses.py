import copy
import inspect
import pickle

import pytest

import hidx


class Dataset(hidx.Reader):
    __slots__ = ("slot",)

    def __init__(self, root, name, *, scale=1):
        super().__init__(root / name, preload=True)
        self.path, self.slot, self.scale = name, "filled", scale
        self._items = self._path = sorted(self)

    def __getitem__(self, row):
        return self.get(self._items[row]) * self.scale


class Stateful(hidx.Reader):
    def __getstate__(self):
        return 1

    def __setstate__(self, state):
        self.state = state + 1


def test_a_reader_with_arguments_and_attributes_of_its_own(reader, path, records):
    dataset = Dataset(path.parent, path.name, scale=2)
    for same in (dataset, pickle.loads(pickle.dumps(dataset)), copy.deepcopy(dataset)):
        assert (type(same), same.path, same.slot) == (Dataset, path.name, "filled")
        assert (same[0], dict(same.items())) == (b"empty key" * 2, records)
    assert pickle.loads(pickle.dumps(Stateful(path))).state == 2


def test_an_index_with_arguments_of_its_own(tmp_path, monkeypatch):
    class Store(hidx.Index):
        def __init__(self, name, *, suffix):
            super().__init__(name + suffix, sync=False)

    monkeypatch.chdir(tmp_path)
    Store("a", suffix=".hidx")["k"] = "v"
    assert [hidx.Reader(file) for file in tmp_path.iterdir()] == [{b"k": b"v"}]


@pytest.mark.parametrize("base", [hidx.Reader, hidx.Index])
def test_a_subclass_that_opens_nothing_is_told_so(path, base):
    class Silent(base):
        def __init__(self, path):
            pass

    with pytest.raises(TypeError, match=r"super\(\).__init__"):
        len(Silent(path))
    with pytest.raises(TypeError, match="path"):
        base()
    assert "path" in inspect.signature(base).parameters


def test_compound_calls_go_through_overridden_items(path):
    class Numbers(hidx.Index):
        def __getitem__(self, key):
            return int(super().__getitem__(key))

        def __setitem__(self, key, value):
            super().__setitem__(key, str(value))

    with Numbers(path) as index:
        index.update(a=1, b=2)
        assert (index.setdefault("c", 3), list(index.values())) == (3, [1, 2, 3])
        assert (index.popitem(), index.pop("b"), index.pop("b", 0)) == ((b"a", 1), 2, 0)
        index.clear()
        assert not index
