"""Raw IQ files."""

import io
import os

import numpy as np
import pytest

from fastchan import SetupWarning
from fastchan.io.iq import CHUNK, IqReader, IqWriter, open_reader, open_writer

X = (np.arange(2 * CHUNK + 5) * (1 - 2j)).astype("<c8")


def read(path):
    with open_reader(str(path)) as reader:
        return np.concatenate(list(reader))


def test_round_trip_in_chunks(tmp_path):
    X.tofile(tmp_path / "in.cf32")
    with (
        open_reader(str(tmp_path / "in.cf32")) as reader,
        open_writer(str(tmp_path / "out"), reader) as writer,
    ):
        assert reader.n_samples == X.size
        assert [chunk.size for chunk in reader] == [CHUNK, CHUNK, 5]
        for chunk in reader:
            writer.write(chunk.astype(complex))
    assert (tmp_path / "out").read_bytes() == X.tobytes()


def test_a_pipe_gives_whole_samples_as_they_arrive():
    source, sink = os.pipe()
    with open(source, "rb") as file:
        reader, data = IqReader(file, "pipe"), X[:4].tobytes()
        chunks = iter(reader)
        os.write(sink, data[:11])
        np.testing.assert_array_equal(next(chunks), X[:1])
        os.write(sink, data[11:])
        os.close(sink)
        np.testing.assert_array_equal(np.concatenate(list(chunks)), X[1:4])
        assert reader.n_samples is None


def test_a_short_write_loses_nothing():
    class Unbuffered(io.BytesIO):
        def write(self, data):
            return super().write(bytes(data)[:1001])

    file = Unbuffered()
    IqWriter(file).write(X[:999])
    assert file.getvalue() == X[:999].tobytes()


def test_a_last_partial_sample_is_left_out_with_a_warning(tmp_path):
    (tmp_path / "x").write_bytes(X.tobytes()[:-3])
    with pytest.warns(SetupWarning, match="5 bytes of a partial sample"):
        np.testing.assert_array_equal(read(tmp_path / "x"), X[:-1])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.CU8", bytes(16), "the name says .CU8"),
        ("x.iq", b"RIFF" + bytes(60), "is a WAV file"),
        ("x.iq", b"\x93NUMPY" + bytes(58), "is a NumPy file"),
        ("x.iq", np.r_[X, np.nan].astype("<c8").tobytes(), f"NaN or Inf at sample {X.size};"),
        ("x.iq", (np.array([1 + 1j, -1 + 1j]) * 0.5**0.5).tobytes(), "3e.23 at sample 0; is it complex128"),
        ("x.iq", np.array([5793, 5793, 5793, -5793], "<i2").tobytes(), "at sample 0; .* integers"),
        ("x.iq", np.array([1, 0.5**0.5], ">c8").tobytes(), "at sample 1; .* big-endian"),
    ],
    ids=["suffix", "wav", "npy", "nan", "complex128", "int16", "big-endian"],
)
def test_other_contents_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name)


def test_sigmf_data_is_read_only_if_it_is_cf32(tmp_path):
    data, meta = tmp_path / "x.sigmf-data", tmp_path / "x.sigmf-meta"
    X.tofile(data)
    meta.write_text('{"global": {"core:datatype": "cf32_le"}}', encoding="utf-8-sig")
    np.testing.assert_array_equal(read(data), X)
    for text, message in [('{"global": {"core:datatype": "ci8"}}', "samples are ci8"), ("[", "not SigMF")]:
        meta.write_text(text)
        with pytest.raises(ValueError, match=message):
            read(data)
