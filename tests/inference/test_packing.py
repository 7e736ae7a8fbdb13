import numpy as np
from hypothesis import given, settings, strategies as st

from jaxvol.inference.packing import Layout, padded_size


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 150), min_size=1, max_size=30).filter(any), st.integers(1, 3000))
def test_packing_keeps_each_series_whole_and_in_order(lengths, chunk_cells):
    lengths = np.array(lengths)
    layout, rows = Layout.fitting(lengths, chunk_cells), np.arange(lengths.sum())
    packed = layout.pack(rows)
    np.testing.assert_array_equal(layout.unpack(packed), rows)
    assert layout.mask.sum() == len(rows) and layout.first[~layout.mask].all()
    assert layout.first[:, 0].all()
    assert (np.diff(packed, axis=1)[~layout.first[:, 1:]] == 1).all()
    begins = np.isin(rows, np.cumsum(lengths) - lengths)
    np.testing.assert_array_equal(layout.unpack(layout.first), begins)


def test_padded_sizes_are_few_and_not_wasteful():
    sizes = np.arange(1, 100_000)
    padded = np.array([padded_size(int(size)) for size in sizes])
    assert (padded >= sizes).all() and (padded <= 1.5 * sizes).all()
    assert len(set(padded)) < 65
