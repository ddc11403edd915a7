import warnings

import numpy as np
import pytest


def _synthetic_ecg(rate, seconds=30):
    """Two leads, with a beat each second from 0.5 s. Every third is wide."""
    time = np.arange(round(rate * seconds)) / rate
    width = np.where(time.astype(int) % 3 == 2, 0.02, 0.012)
    pulse = np.exp(-(((time % 1 - 0.5) / width) ** 2) / 2)
    return np.c_[pulse, -0.5 * pulse], np.round(rate * (np.arange(seconds) + 0.5)).astype(int)


@pytest.fixture
def synthetic_ecg():
    return _synthetic_ecg


@pytest.fixture
def wfdb():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The inplace keyword")  # wfdb 4.3 with pandas 3.1.
        import wfdb

        yield wfdb


@pytest.fixture
def record(tmp_path, wfdb):
    signals, fiducials = _synthetic_ecg(250)
    wfdb.wrsamp(
        "rec",
        250,
        ["mV", "uV", "mmHg"],
        ["II", "V1", "ABP"],
        np.c_[signals * [1, 1000], 90 + signals[:, 0]],
        fmt=["16"] * 3,
        write_dir=tmp_path,
    )
    wfdb.wrann("rec", "atr", np.r_[1, 5, fiducials], list("+N" + "NNV" * 10), write_dir=tmp_path)
    return tmp_path / "rec"
