import json
import shlex
import shutil
import subprocess
import sys

import jax
import jax.export
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.core.algorithm import iterate
from pisaa_jax.xla import compiling
from tests.helpers import environment, python
from tests.test_invariance import MOVES, PROBLEM

# A network namespace has nothing but loopback, and its host name is made to resolve there.
ISOLATED = ["unshare", "--map-root-user", "--net", "--uts", "sh", "-ec"]
RAISE_LOOPBACK = """
import fcntl, socket, struct
assert [name for _, name in socket.if_nameindex()] == ["lo"]
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS, IFF_UP
socket.sethostname("localhost")
"""


@pytest.mark.slow
def test_one_two_and_four_devices_agree():
    done = python("-m", "tests.on_devices", JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")
    assert done.returncode == 0, done.stderr
    runs = json.loads(done.stdout)
    assert runs["devices"] == 4
    for one, many in [("3 on 1", "3 on 2"), ("3 on 1", "3 on None"), ("1 on 1", "1 on 4")]:
        np.testing.assert_allclose(runs[many], runs[one], rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_two_processes_agree_with_one_device(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("cannot make a network namespace")
    interpreter = shlex.quote(sys.executable)
    script = f"""
        {interpreter} -c {shlex.quote(RAISE_LOOPBACK)}
        timeout 200 {interpreter} -m tests.on_devices 1 > 1.txt &
        timeout 200 {interpreter} -m tests.on_devices 0 > 0.txt
        wait $!
    """
    env = {k: v for k, v in environment(JAX_PLATFORMS="cpu").items() if "proxy" not in k.lower()}
    done = subprocess.run(
        [*ISOLATED, script], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    first, second = (json.loads((tmp_path / f"{i}.txt").read_text().splitlines()[-1]) for i in "01")
    assert first == second and first["devices"] == 2
    np.testing.assert_allclose(first["all"], first["one"], rtol=1e-4, atol=1e-4)


def cases():
    image = pj.problems.image_restoration(pj.problems.example_image(12, 16))
    network = pj.problems.bayesian_network(pj.problems.example_table(100), 2)
    smooth = [pj.moves.metropolis(), pj.moves.hamiltonian()]
    return {
        "every move": (PROBLEM, list(MOVES.values())),
        "mixture": (pj.problems.gaussian_mixture(), smooth),
        "rastrigin": (pj.problems.rastrigin(5), smooth),
        "protein 2-D": (pj.problems.ab_protein(8), smooth),
        "protein 3-D": (pj.problems.ab_protein(8, 3), smooth),
        "image": (image, [*image.moves, *image.paper_moves()]),
        "network": (network, [*network.moves, *network.paper_moves()]),
    }


@pytest.mark.parametrize("name", cases())
@pytest.mark.slow
def test_the_loop_lowers_for_accelerators(name):
    problem, moves = cases()[name]
    algorithm = pj.pisaa(problem, 4, moves=moves, margin=5.0)
    algorithm = jax.tree.map(jax.numpy.asarray, algorithm)
    state = jax.eval_shape(jax.vmap(algorithm.init), jax.random.split(jax.random.key(0), 2))
    loop = jax.jit(lambda state, n: iterate(algorithm, state, n, lambda s: s.best_energy)[1])
    exported = jax.export.export(loop, platforms=["cuda", "tpu"])(state, np.ones(3, np.int32))
    text = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu") and "stablehlo.while" in text
    assert "f64" not in "".join(line for line in text.splitlines() if 'dense<"0x' not in line)
    assert "custom_call" not in text and "stablehlo.send" not in text
    assert "optimization_barrier" not in text  # the CPU's program has many


@pytest.mark.workaround
@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="two of the options came later")
def test_this_jax_knows_the_compiler_options(optimised):
    assert compiling.jit(lambda x: x + 1)(1) == 2  # which drops those that it refuses
    assert compiling.compiler_options().keys() >= compiling.CPU_OPTIONS.keys()
