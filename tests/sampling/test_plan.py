"""The plan, with no runtime: a loop of quotas stands in for it."""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.objective.evaluator import Evaluator
from pisaa_jax.objective.objective import read_objective
from pisaa_jax.optimize import configuration
from pisaa_jax.optimize.plan import Searcher
from pisaa_jax.runtime.plan import Executor, Quota
from pisaa_jax.sampling import chains
from pisaa_jax.sampling.plan import Sampler
from pisaa_jax.sampling.precision import normalised
from pisaa_jax.sampling.state import DRAWING, STAGES, SamplerSetup
from pisaa_jax.sampling.verdict import assess
from tests.helpers import SEED


def two_wells(x):
    return -jnp.logaddexp(jnp.log(3.0) - jnp.sum((x + 4) ** 2), -jnp.sum((x - 4) ** 2))


PROBLEM = pj.Problem(two_wells, pj.Box([-9, -9], [9, 9]))


def sampler(moves=None, executor=None, **changes):
    partition, moves = pj.Partition.uniform(0, 1, 15, 0.25), moves or [pj.moves.metropolis()]
    algorithm = pj.pisaa(PROBLEM, 8, 1.0, 0.0, partition, moves)
    objective = read_objective(PROBLEM, None, (), None, None, False, None)
    settings = configuration.Configuration(
        algorithm, (0,), 2, stops_by_itself=False, has_gradient=True, is_low_budget=True
    )
    searcher = Searcher(settings, Evaluator(objective, algorithm.problem), Executor())
    setup = SamplerSetup(algorithm, 2, (0, SEED), searcher=searcher, **changes)
    return Sampler(setup, executor or Executor(2))


def states(plan, quota, run=None):
    run = run or plan.init()
    while not plan.report(run).outcome:
        yield (run := plan.step(run, quota))


def finish(plan, quota, run=None):
    return list(states(plan, quota, run))[-1]


def assert_same(one, other):
    jax.tree.map(np.testing.assert_array_equal, (one.draws, one.tally), (other.draws, other.tally))
    np.testing.assert_array_equal(one.bridge, other.bridge)
    assert (one.iterations, one.evaluations) == (other.iterations, other.evaluations)


def test_it_finds_the_weights():
    plan = sampler()
    run = finish(plan, Quota(iterations=3000))
    share = np.sum(normalised(run.draws.log_weight) * (run.draws.x[..., 0] < 0))
    ess = assess(plan.setup, run).ess
    assert run.iterations == 3000 and ess > 1000 and abs(share - 0.75) < 5 * np.sqrt(0.19 / ess)


@pytest.mark.parametrize("quota", [Quota(iterations=400), Quota(evaluations=20_000)])
@pytest.mark.slow
def test_neither_chunks_nor_checkpoints_change_a_run(quota):
    plan = sampler()
    whole, stops = finish(plan, quota), list(states(plan, quota._replace(chunk=111)))
    assert_same(stops[-1], whole)
    assert whole.evaluations <= quota.evaluations
    last_of_each_stage = {run.stage: run for run in stops[:-3]} | {0: stops[1]}
    assert len(last_of_each_stage) == len(STAGES) - 1  # all but the weighting
    for run in last_of_each_stage.values():
        resumed = plan.restored(plan.stored(run), run.iterations, run.evaluations)
        assert_same(finish(plan, quota, resumed), whole)


def test_the_stated_members_are_enough_to_go_on():
    plan, schema = sampler(), (pj.__path__[0] + "/../docs/formats.md")
    run = finish(plan, Quota(iterations=400))
    members = {name: array for name, array in plan.stored(run).items() if "work" not in name}
    with open(schema, encoding="utf-8") as page:
        text = page.read()
    assert [name for name in members if f"`{name}`" not in text] == []
    resumed = plan.restored(members, run.iterations, run.evaluations)
    before, after = (chains.fetch(plan.executor, each.blocks) for each in (run, resumed))
    for name in ("population", "energy", "theta", "key", "step_sizes", "iteration"):
        np.testing.assert_array_equal(getattr(before, name), getattr(after, name))
    longer = finish(plan, Quota(iterations=500), resumed)
    np.testing.assert_array_equal(longer.draws.x[:-100], run.draws.x)


def test_adaptation_has_ended_when_draws_are_kept():
    plan, tunings = sampler(), {True: set(), False: set()}
    for run in states(plan, Quota(iterations=1000, chunk=300)):
        state = chains.fetch(plan.executor, run.blocks)
        leaves = jax.tree.leaves((state.step_sizes, state.theta, run.algorithms))
        tunings[run.stage == DRAWING].add(b"".join(np.asarray(a).tobytes() for a in leaves))
    assert len(tunings[True]) == 1 and len(tunings[False]) > 10


def test_a_chunk_brings_back_only_draws_and_counts():
    class Watched(Executor):
        def gather(self, blocks):
            brought.append(blocks)
            return super().gather(blocks)

    brought = []
    plan = sampler(executor=Watched(2))
    run = finish(plan, Quota(iterations=400))._replace(outcome=None)
    brought.clear()
    run = plan.step(run, Quota(iterations=450))
    assert [tuple(map(type, block)) for block in brought[0]] == [(chains.Draws, chains.Tally)] * 2
    assert len(brought) == 1 and all(isinstance(a, jax.Array) for a in jax.tree.leaves(run.blocks))


def test_a_target_for_the_ess_ends_the_run():
    plan = sampler(target_ess=800)
    run = finish(plan, Quota(iterations=10**6))
    assert plan.report(run).outcome == "target_ess" and run.iterations < 12_000
    assert assess(plan.setup, run).ess >= 800


def test_a_mode_that_only_one_search_found_counts_as_unseen_mass():
    plan = sampler()
    run = finish(plan, Quota(iterations=3000))
    modes = run.search.modes
    hits = np.where((modes.mass < 0.5)[:, None], [1, 0], modes.hits)
    doubted = run._replace(search=run.search._replace(modes=modes._replace(hits=hits)))
    sound, verdict = assess(plan.setup, run), assess(plan.setup, doubted)
    assert sound.unseen == 0 and verdict.unseen == pytest.approx(0.125, abs=0.02)
    assert verdict.ess == sound.ess > 1000


def test_the_loop_lowers_for_accelerators(monkeypatch):
    plan = sampler([pj.moves.metropolis(), pj.moves.differential(), pj.moves.hamiltonian(4)])
    run = plan.init()
    run = plan.restored(plan.stored(run), 0, 0)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    loop = jax.jit(lambda *arguments: chains.chunk.__wrapped__(*arguments))
    arguments = run.algorithms[0], run.blocks[0], np.ones(3, np.int32)
    text = jax.export.export(loop, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "stablehlo.while" in text and "HIGHEST" in text
    for word in ("xf64>", "custom_call", "stablehlo.send", "optimization_barrier"):
        assert word not in text
