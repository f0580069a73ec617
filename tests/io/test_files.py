"""Writing to a descriptor, and the lock on a batch's file."""

import errno
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import jaxisrs as ji
from jaxisrs.io import batch_output as batch_file
from jaxisrs.io.files import check_destination, write_text, writing

has_descriptors = pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="this system does not name descriptors")


@pytest.fixture
def log(tmp_path):
    with (tmp_path / "run.log").open("wb", buffering=0) as file:
        file.write(b"before\n")
        yield file


@has_descriptors
@pytest.mark.parametrize("mode", ["w", "a"])
def test_standard_output_sent_to_a_log_keeps_the_logs_other_lines(tmp_path, mode):
    program = (
        "from pathlib import Path; from jaxisrs.io.files import write_text\n"
        "print('printed'); write_text(Path('/dev/stdout'), 'result\\n'); print('after')"
    )
    with (tmp_path / "run.log").open(mode, buffering=1) as file:
        file.write("before\n")
        subprocess.run([sys.executable, "-c", program], stdout=file, check=True)
        file.write("last\n")
    assert (tmp_path / "run.log").read_text().split() == ["before", "printed", "result", "after", "last"]


@has_descriptors
def test_a_link_to_a_descriptor_is_a_stream_and_gets_all_or_nothing(tmp_path, log):
    link = tmp_path / "result.csv"
    link.symlink_to(f"/dev/fd/{log.fileno()}")
    check_destination(link)
    with pytest.raises(ZeroDivisionError), writing(link) as draft:
        draft.write_text("half")
        raise ZeroDivisionError
    write_text(link, "result\n")
    log.write(b"after\n")
    assert Path(log.name).read_text().split() == ["before", "result", "after"]


@has_descriptors
def test_a_descriptor_is_refused_for_a_batch_and_where_it_only_reads(log):
    with pytest.raises(ji.InputError, match="needs an ordinary file"):
        batch_file.check_name(Path(f"/dev/fd/{log.fileno()}"))
    with Path(log.name).open() as reader, pytest.raises(ji.InputError, match="cannot be written"):
        check_destination(Path(f"/dev/fd/{reader.fileno()}"))


def test_on_windows_a_second_batch_is_refused_and_the_rows_stay_readable(log, monkeypatch):
    locked = set()

    def locking(descriptor, mode, count):
        """As the C runtime does: bytes are locked from the current position."""
        assert mode == "without waiting"
        start = os.lseek(descriptor, 0, os.SEEK_CUR)
        if locked & set(range(start, start + count)):
            raise OSError(errno.EACCES, "Permission denied")
        locked.update(range(start, start + count))

    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK="without waiting"))
    monkeypatch.setattr(batch_file, "sys", SimpleNamespace(platform="win32"))
    path = Path(log.name)
    with batch_file.opened(path, form=None, restart=True):
        assert min(locked) > path.stat().st_size
        with pytest.raises(ji.InputError, match="another batch is writing"), batch_file.opened(path, None, True):
            pass
    assert path.read_text() == "before\n"
