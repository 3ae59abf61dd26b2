import mmap

import numpy as np

from pestpp_surrogate.pest import paging


def test_a_supplied_ensemble_keeps_its_values_when_it_is_paged_out(toy, monkeypatch):
    toy.supply_prior(12)
    numbers = np.arange(15)
    expected = toy.write().case().prior.native(numbers)
    monkeypatch.setattr(paging, "_LARGE_BYTES", 0)
    pool = toy.case().prior
    assert isinstance(pool.rows.base, mmap.mmap)
    for _ in range(2):
        np.testing.assert_array_equal(pool.native(numbers), expected)
