import os
import stat

import pytest

from pisaa_jax.files.atomic import check_writable, replacing, write_text

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    write_text(path := tmp_path / "out", "old é\n")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_bytes() == "old é\n".encode()
    assert os.listdir(tmp_path) == ["out"]


@posix
def test_permissions_and_links(tmp_path):
    path, link, plain = tmp_path / ("n" * 255), tmp_path / "link", tmp_path / "plain"
    plain.touch()
    write_text(path, "old")
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    write_text(link, "new")
    assert link.is_symlink() and path.read_text() == "new"
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


@posix
def test_streams_are_written_to_directly(tmp_path, capfd):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        check_writable(pipe)
        write_text(pipe, "through")
        assert reader.read() == "through" and pipe.is_fifo()
    os.write(1, b"first ")
    write_text("/dev/stdout", "second")
    assert capfd.readouterr().out == "first second"


def test_errors_name_the_users_path(tmp_path):
    path = tmp_path / "absent" / "out"
    with pytest.raises(FileNotFoundError) as caught:
        write_text(path, "")
    assert caught.value.filename == str(path)
    for bad, message in [(path, "does not exist"), (tmp_path, "directory"), ("", "empty")]:
        with pytest.raises(ValueError, match=message):
            check_writable(bad)
    check_writable(tmp_path / "out")
    assert not os.listdir(tmp_path)


def test_no_permission(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # File modes do not bind root.
    with pytest.raises(ValueError, match="no permission"):
        check_writable(tmp_path / "out")
