from tests.helpers import python


def test_the_papers_experiments_run_and_resume_at_a_tiny_scale(tmp_path):
    command = ["-m", "benchmarks.paper", "--scale", "tiny", "--folder", tmp_path]
    quick_to_compile = "--xla_backend_optimization_level=0"
    done = python(*command, PISAA_DATA=str(tmp_path / "none"), XLA_FLAGS=quick_to_compile)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("beats") > 10 and "slope" in done.stdout
    assert len(list((tmp_path / "tiny").glob("*.png"))) == 7

    saved = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}
    again = python(*command, "--only", "rastrigin")
    assert set(again.stdout.splitlines()) <= set(done.stdout.splitlines())
    assert saved and saved == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}
