import pytest

from kernode import KernodeError
from kernode.files import atomic_write


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    file = tmp_path / "result"
    file.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(file) as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(KernodeError, match="Cannot write"), atomic_write(tmp_path / "no" / "file"):
        pass
