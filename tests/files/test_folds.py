import numpy as np
import pytest

from pisaa_jax.files.folds import write_xyz


@pytest.mark.parametrize("dim", [2, 3])
def test_xyz_reads_back(tmp_path, dim):
    points = np.random.default_rng(0).normal(size=(3, dim))
    write_xyz(path := tmp_path / "fold.xyz", "ABB", points, -1.25)
    count, comment, *atoms = path.read_text().splitlines()
    assert (count, comment) == ("3", f"sequence=ABB dim={dim} energy=-1.25")
    assert [(atom[0], len(atom.split())) for atom in atoms] == [("C", 4), ("O", 4), ("O", 4)]
    written = np.loadtxt(path, skiprows=2, usecols=(1, 2, 3))
    np.testing.assert_allclose(written, np.pad(points, ((0, 0), (0, 3 - dim))), atol=1e-14)


def test_bad_folds_are_not_written(tmp_path):
    for sequence, message in [("AX", "letters A and B"), ("ABA", r"shape \(3, 2\)")]:
        with pytest.raises(ValueError, match=message):
            write_xyz(tmp_path / "fold.xyz", sequence, np.eye(2), 0.0)
