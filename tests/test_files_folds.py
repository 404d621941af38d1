import numpy as np
import pytest

from pisaa_jax.files.folds import read_fold, write_xyz


@pytest.mark.parametrize("dim", [2, 3])
def test_xyz_reads_back(tmp_path, dim):
    points = np.random.default_rng(0).normal(size=(3, dim))
    write_xyz(path := tmp_path / "fold.xyz", "ABB", points, -1.25)
    count, comment, *atoms = path.read_text().splitlines()
    assert (count, comment) == ("3", f"sequence=ABB dim={dim} energy=-1.25")
    assert [(atom[0], len(atom.split())) for atom in atoms] == [("C", 4), ("O", 4), ("O", 4)]
    sequence, coordinates = read_fold(path)
    assert sequence == "ABB"
    np.testing.assert_allclose(coordinates, points, atol=1e-14)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_columns(tmp_path, encoding):
    (path := tmp_path / "fold").write_bytes("# 2 1\r\n0 0.5 1\r\n\r\n1 0.5 0\r\n".encode(encoding))
    sequence, coordinates = read_fold(path)
    assert (sequence, coordinates.tolist()) == ("BA", [[0, 0.5], [1, 0.5]])


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "no monomers"),
        ("0 0 2\n", "line 1"),
        ("0 0 1\n0 0 1 1\n", "line 2"),
        ("0 nan 1\n", "line 1"),
        ("1\n\nFe 0 0 0\n", "line 3"),
        ("2\n\nC 0 0 0\n", "announces 2 monomers but holds 1"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (path := tmp_path / "fold").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_fold(path)


def test_bad_folds_are_not_written(tmp_path):
    for sequence, message in [("AX", "letters A and B"), ("ABA", r"shape \(3, 2\)")]:
        with pytest.raises(ValueError, match=message):
            write_xyz(tmp_path / "fold.xyz", sequence, np.eye(2), 0.0)


@pytest.mark.parametrize("name, dim", [("2d-stillinger-13", 2), ("3d-irback-13", 3)])
def test_public_folds(data_folder, name, dim):
    sequence, coordinates = read_fold(data_folder / "folds" / f"{name}.txt")
    assert sequence == "ABBABBABABBAB" and coordinates.shape == (13, dim)
    np.testing.assert_allclose(np.linalg.norm(np.diff(coordinates, axis=0), axis=1), 1, atol=1e-6)
