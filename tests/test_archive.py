"""A file that is not one of ours is refused by its first bytes, and one of a newer format by its version."""

import tracemalloc

import numpy as np
import pytest

from zoctn_gpb import _archive
from zoctn_gpb.errors import InputError
from zoctn_gpb.models.loading import load
from zoctn_gpb.regulatory.calibrated import load_calibration, load_model_or_calibration


@pytest.mark.parametrize("start", [b"id,balance\n", b"PAR1", b"PK\x03\x04xl/workbook.xml"])
@pytest.mark.parametrize(
    ("loader", "kind"), [(load, "model"), (load_model_or_calibration, "model"), (load_calibration, "calibration")]
)
def test_a_large_foreign_file_is_not_read_into_memory(tmp_path, start, loader, kind):
    path = tmp_path / "book"
    with open(path, "wb") as file:
        file.write(start)
        file.truncate(30_000_000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"not a zoctn_gpb {kind} file"):
            loader(path)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak_bytes < 3_000_000


def test_an_archive_is_read_whole(tmp_path):
    packed = _archive.pack("fold", 1, {}, {"mean": np.arange(50_000.0)})
    _archive.write(tmp_path / "fold", packed)
    assert _archive.read(tmp_path / "fold") == packed


def test_only_a_newer_format_raises_the_error_for_one():
    packed = _archive.pack("fold", 2, {}, {})
    with pytest.raises(_archive.NewerFormatError, match="has format version 2, and this release reads up to 1"):
        _archive.unpack(packed, "fold", newest=1, what="The file")
    with pytest.raises(InputError, match="damaged") as caught:
        _archive.unpack(packed[:-1], "fold", newest=1, what="The file")
    assert not isinstance(caught.value, _archive.NewerFormatError)
