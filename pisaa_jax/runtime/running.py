"""Set the runtime up for one call."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax

from pisaa_jax.objective.objective import Objective
from pisaa_jax.runtime import memory, resuming, settings, signals
from pisaa_jax.runtime.clock import Clock
from pisaa_jax.runtime.device_pool import DevicePool
from pisaa_jax.runtime.drive import drive
from pisaa_jax.runtime.journalling import journalling
from pisaa_jax.runtime.options import Options
from pisaa_jax.runtime.plan import Arrays, Plan
from pisaa_jax.runtime.progress import Watcher
from pisaa_jax.runtime.saving import Saver
from pisaa_jax.xla.platforms import computing, default_devices, local_cpu, suitable

S = TypeVar("S")


class Call(NamedTuple):
    """What a checkpoint must know of a call, besides its options."""

    task: str
    fun: Any
    args: Any
    sign: float = 1.0
    remarks: resuming.Header | None = None  # saved among the settings, and never compared
    starts_anew: bool = False  # replace the file, even if it could be resumed
    given: dict[str, Any] | None = None  # every argument, for a result that calls again


class Run:
    """One objective on the runtime. Plans get its `device_pool`, and nothing else of it."""

    def __init__(self, objective: Objective, options: Options, started: float) -> None:
        self._objective, self._options, host = objective, options, objective.host
        devices = [local_cpu()] if host else options.devices or default_devices()
        devices = suitable(devices, objective.x64)
        self.sizes = population, replicates = settings.choose_sizes(objective, options, devices)
        if not options.traits.sharing:
            population, replicates = 1, population * replicates
        self.device_pool = DevicePool(devices, replicates, population, host.run if host else None)
        memory.require_room(objective, self.device_pool.chains_at_once, devices[0])
        self.clock = Clock(options.budget, started, self.device_pool.agree)
        shows_bar = options.progress and self.device_pool.leads
        self.watcher = Watcher(self.clock, shows_bar, options.callback, objective.decode)
        if host is not None:
            host.must_stop = self.clock.must_stop_evaluating

    def set_aside(self, before: int, after: int = 0) -> None:
        """Keep evaluations from the plan, for checks before and after it."""
        budget = self.clock.budget
        self.clock.budget = budget._replace(evaluations=budget.evaluations - before - after)
        self.watcher.earlier_evaluations += before

    def drive(
        self,
        plan: Plan[S],
        call: Call,
        most_bytes: float,
        restore: Callable[[resuming.Header, Arrays], S],
    ) -> tuple[S, str]:
        """Run the plan from its checkpoint, or its beginning. Return its last state, and why."""
        objective, path = self._objective, self._options.checkpoint
        if path is None:
            return drive(plan, plan.init(), self.clock, self.watcher)
        digests = resuming.data_digests(call.fun, call.args, call.sign)
        described = resuming.describe(call.task, objective, self._options, self.sizes, digests[0])
        if is_resumed := os.path.exists(path) and not call.starts_anew:
            with unhurried(objective):
                state = resuming.load(path, described, digests, objective, most_bytes, restore)
            if objective.host is not None:  # the check is not counted
                objective.host.evaluations = plan.report(state).evaluations
        else:
            state = plan.init()
        saver = Saver(path, described | (call.remarks or {}), self.clock, self.device_pool.leads)
        with journalling(objective.host, path, objective.dimension, is_resumed):
            return drive(plan, state, self.clock, self.watcher, saver)


@contextlib.contextmanager
def running(objective: Objective, options: Options, started: float) -> Iterator[Run]:
    # A Python objective keeps the caller's device; the programs that serve it have their own.
    with jax.enable_x64(True) if objective.host else computing(objective.x64, options.devices):
        run = Run(objective, options, started)
        closing, saves = contextlib.closing, options.checkpoint is not None
        with closing(run.watcher), signals.stopping(run.clock, saves), closing(run.device_pool):
            yield run


@contextlib.contextmanager
def unhurried(objective: Objective) -> Iterator[None]:
    """Nothing is abandoned in this block."""
    if objective.host is None:
        yield
        return
    must_stop, objective.host.must_stop = objective.host.must_stop, bool
    yield
    objective.host.must_stop = must_stop
