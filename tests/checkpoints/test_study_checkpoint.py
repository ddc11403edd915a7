import shutil
import threading
from unittest import mock

import numpy as np
import pytest

import jspsa
from jspsa.parallel import dispatch


def test_an_interrupted_study_resumes_from_its_finished_chunks(
    tmp_path, monkeypatch, replicate, reference, assert_close
):
    run_chunk, started, one_saved = dispatch._run_chunk, [], threading.Event()
    add = dispatch.ChunkStore.add
    monkeypatch.setattr(dispatch.ChunkStore, "add", lambda *args: (add(*args), one_saved.set()))

    def counted(setup, batch, lanes, *rest):
        started.extend(lanes)
        if interrupt and lanes[0] >= 16:
            assert one_saved.wait(300)  # Else another thread's first chunk may still be running.
            raise KeyboardInterrupt
        return run_chunk(setup, batch, lanes, *rest)

    monkeypatch.setattr(dispatch, "_run_chunk", counted)
    interrupt = True
    with pytest.raises(KeyboardInterrupt):
        replicate(checkpoint=tmp_path / "study", memory_limit=5000)
    interrupt, started[:] = False, []
    assert_close(replicate(checkpoint=tmp_path / "study", memory_limit=5000), reference)
    assert 0 < len(set(started)) < 37
    with pytest.raises(ValueError, match="differs in key"):
        replicate(checkpoint=tmp_path / "study", key=1)


@pytest.mark.parametrize("version", [1, 2])
def test_chunks_of_each_format_resume(
    version, tmp_path, stored_files, replicate, reference, assert_close
):
    """The folder was written by ``replicate(2, checkpoint=...)``."""
    folder = shutil.copytree(stored_files / f"chunks-{version}", tmp_path / "chunks")
    assert_close(replicate(3, checkpoint=folder), reference.select(slice(3)))
    assert (
        len(list(folder.iterdir())) == len(list((stored_files / f"chunks-{version}").iterdir())) + 1
    )


def test_a_study_outlives_a_full_disk(tmp_path, monkeypatch, replicate, reference, assert_close):
    monkeypatch.setattr("os.fsync", mock.Mock(side_effect=OSError("disk full")))
    with pytest.warns(RuntimeWarning, match="could not save.*disk full"):
        assert_close(replicate(checkpoint=tmp_path), reference)


def test_a_folder_in_use_or_of_other_args_is_refused(tmp_path, usual):
    def loss(x, seed, target):
        if intrudes:
            with pytest.raises(ValueError, match="in use by another run"):
                run(intrudes.pop())
        return float(np.sum((x - target) ** 2))

    def run(target):
        options = usual | {"budget": 20, "args": (target,), "checkpoint": tmp_path}
        return jspsa.replicate(loss, [1.0, 1.0], replications=1, **options)

    intrudes = [1.0]
    assert run(1.0).nfev == 20 and not intrudes
    with pytest.raises(ValueError, match="differs in args"):
        run(2.0)
