"""The benchmark's models give the certified sums at the certified parameters."""

import jax
import numpy as np
import pytest

from benchmarks import nist


@pytest.mark.parametrize("name", nist.NAMES)
def test_model_and_bounds_hold_the_certified_answer(name, data_folder):
    fit = nist.read(name, data_folder)
    lower, upper = np.transpose(fit.bounds)
    assert np.all((lower < fit.parameters) & (fit.parameters < upper))
    assert fit.loss(fit.parameters) == pytest.approx(fit.sum_of_squares, rel=1e-8, abs=1e-19)
    assert fit.digits(fit.starts[0]) < 1
    with jax.enable_x64(True):
        assert jax.eval_shape(fit.jax_residuals, fit.parameters).shape == fit.y.shape


def test_reader_and_swapped_terms(tmp_path):
    rows = "".join(f"  b{i} = 1 -2 {i}.0E+00 0.5\n" for i in range(1, 6))
    (tmp_path / "nist").mkdir()
    (tmp_path / "nist" / "MGH17.dat").write_text(
        f"Data: 1 Response\n{rows}Residual Sum of Squares:  2.5E-01\nData: y x\n 1 2\n 3 4\n"
    )
    fit = nist.read("MGH17", tmp_path)
    assert (fit.x.tolist(), fit.y.tolist(), fit.sum_of_squares) == ([2, 4], [1, 3], 0.25)
    assert fit.bounds == [(-20, 20)] * 5
    assert fit.order(np.array([1.0, 3, 2, 5, 4])).tolist() == [0, 2, 1, 4, 3]
