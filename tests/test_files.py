import io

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


@pytest.mark.parametrize("name", [".", "no/file", "file/below", "n" * 300])
def test_an_unwritable_place_is_named(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(KernodeError, match="Cannot write"), atomic_write(tmp_path / name):
        pass


def test_permissions_and_links_are_as_for_a_plain_write(tmp_path):
    plain, path, link = tmp_path / "plain", tmp_path / ("é" * 120), tmp_path / "link"
    plain.touch()
    with atomic_write(path):
        assert not path.exists()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    with atomic_write(link) as file, io.TextIOWrapper(file) as text:
        text.write("new")
    assert link.is_symlink() and path.read_text() == "new" and path.stat().st_mode & 0o777 == 0o640
