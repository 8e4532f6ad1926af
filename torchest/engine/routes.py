"""Chooses how a job is computed. The choice changes the time that it takes, and its result only by rounding.

- "unrolled" and "interpreted" are native loops, for a CPU with a C++ compiler.
- "cuda" is the unrolled loop as one kernel, with a thread for each series.
- "scan" takes a linear recursion in about log T rounds of torch operations.
- "loop" is torch operations, step by step.
"""

import math
import os
import threading
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchest.engine.functions import Function
from torchest.engine.native import gpu
from torchest.engine.native.build import BuildError
from torchest.engine.native.kernel import Kernel, for_patterns
from torchest.engine.native.loop import MOST_COLUMNS, NativeLoop, kernels
from torchest.engine.plan import SCAN_ERROR, Plan
from torchest.engine.program import Job, Program, map_leaves
from torchest.engine.protocol import CovarianceMap
from torchest.engine.setting import Setting, current
from torchest.engine.stages import Stage, stages_of
from torchest.engine.torch_loop import TorchLoop
from torchest.engine.tracing.recording import Untraceable
from torchest.linalg.routes import on_host
from torchest.linalg.timeline import is_transformed, map_tensors, needs_gradient, stretch, tensors

ROUTES = "unrolled", "interpreted", "cuda", "scan", "loop"
# Rows of a matrix past which its products are better left to BLAS, and up to which they are cheap.
_LARGEST_NATIVE, _SMALL = 100, 9
# Up to so many series, each SIMD lane computes the shared covariances for itself, at no extra cost.
_FEW_SERIES = 8
# Constant steps from which it pays to stop at the steady state, for small and for large matrices.
_LONG = {True: 8000, False: 400}
# A scan does several times the arithmetic. That pays while a step is mostly the overhead of its calls.
_SCAN_WORK = {True: 1 << 15, False: 1 << 23}
_SHORTEST_SCAN = 8
# Seconds: to build the matrix kernels; for a torch call, an operation on an entry, and a user's function.
_BUILDING_KERNELS, _CALL, _OPERATION, _FUNCTION = 1.0, 6e-6, 4e-10, 1e-3
# Estimated seconds on a GPU: for a torch call, a thread's step, and an operation on an entry in each.
_GPU_CALL, _THREAD_STEP, _GPU_OPERATION, _THREAD_OPERATION = 1e-5, 2e-6, 2e-11, 2e-9
# A kernel is built once torch has taken a tenth of a build's time: so long, and more for each operation.
_REPAID_KERNEL, _REPAID_EACH = 0.05, 1e-5
_THREADS_AT_ONCE = 8192
_STEPS_CHECKED = 3


@dataclass
class _Account:
    """The estimated seconds that torch has taken for want of the kernels, and why they cannot be built."""

    seconds: float = 0.0
    faults: dict[Any, str] = field(default_factory=dict)


_account = _Account()
# Planning adds to graphs that all threads share.
_planning = threading.RLock()


def may_be_native(job: Job) -> bool:
    if current().route in ("torch", "scan", "loop") or is_transformed():
        return False
    if not job.like.is_cpu:
        return gpu.has_kernels(job.like.device) and "gpu" not in _account.faults
    return job.largest <= _LARGEST_NATIVE


def choose_route(job: Job, repeats: int = 1) -> Plan:
    """`repeats` is how many more times the plan is expected to run."""
    with _planning:
        return native_plan(job, repeats) or torch_plan(job, current().route, current().taken)


def native_plan(job: Job, repeats: int = 1) -> Plan | None:
    setting = current()
    try:
        with _planning:
            return _native_plan(job, setting, repeats) if may_be_native(job) else None
    except Untraceable as error:
        setting.warn(str(error))
    except BuildError as error:
        if job.like.is_cpu:
            _account.faults[os.environ.get("CXX")] = f"Nothing can be compiled, as {error}"
            setting.warn(_account.faults[os.environ.get("CXX")])
        else:
            _give_up_kernels(error)
    return None


def _give_up_kernels(error: BuildError) -> None:
    """With a warning whatever the setting, since torch's operations can be a hundred times slower there."""
    _account.faults["gpu"] = str(error)
    Setting(warns=True).warn(f"No GPU kernel is used from here on, as {error}")


class _GpuPlan(Plan):
    """Any launch can be refused, and not only the first."""

    def run(self, job: Job | None = None) -> dict[str, Tensor]:
        if "gpu" not in _account.faults:
            try:
                return super().run(job)
            except BuildError as error:
                _give_up_kernels(error)
        with _planning:
            plan = torch_plan(job or self.job)
        return plan.run()


def torch_plan(job: Job, route: str | None = None, taken: list[str] | None = None) -> Plan:
    program = job.program(native=False)
    stages = stages_of(program, True, False)
    scans = [_scans(stage, job, route) for stage in stages]
    if not (any(scans) or job.series > 1 or _may_stop(stages, job, 100)):
        stages = stages_of(program, False, False)
        scans = [False] * len(stages)
    if taken is not None:
        taken += ["scan" if scanned else "loop" for scanned in scans]
    loops = [
        TorchLoop(stage, job.series, job.groups, job.like, own)
        for stage, own in zip(stages, scans, strict=True)
    ]
    looks = [(512 if job.like.is_cpu else 2048) if scanned else 32 for scanned in scans]
    return Plan(job, program, stages, loops, looks)  # type: ignore[arg-type]


def _scans(stage: Stage, job: Job, route: str | None) -> bool:
    if route == "loop" or len(stage.carries) != 1 or stage.carries[0].map is None:
        return False
    rows, cols = stage.graph.nodes[stage.carries[0].node].shape
    is_covariance = isinstance(stage.carries[0].map, CovarianceMap)
    work = (
        job.groups
        * rows**2
        * (6 * rows + 200 / rows**2 if is_covariance else 8 * (rows + max(cols, job.series)))
    )
    return route == "scan" or (job.steps >= _SHORTEST_SCAN and work <= _SCAN_WORK[job.like.is_cpu])


def _may_stop(stages: list[Stage], job: Job, least: int) -> bool:
    return job.steps - job.edge > max(job.edge, least) and any(stage.has_steady_state for stage in stages)


def _expected_steps(stage: Stage, job: Job) -> int:
    return min(job.steps, 2 * job.edge + 400) if stage.has_steady_state else job.steps


def _seconds_in_torch(job: Job) -> float:
    plan, total = torch_plan(job), 0.0
    call, operation = (_CALL, _OPERATION) if job.like.is_cpu else (_GPU_CALL, _GPU_OPERATION)
    for stage, loop in zip(plan.stages, plan.loops, strict=True):
        steps, functions = (
            _expected_steps(stage, job),
            sum(stage.graph.nodes[x].operation == "call" for x in stage.nodes),
        )
        rounds = 3 * math.log2(steps + 1) if loop.scans else steps  # type: ignore[attr-defined]
        total += rounds * (len(stage.nodes) * call + functions * _FUNCTION)
        total += steps * job.groups * stage.graph.work(stage.nodes, job.series) * operation
    return total


def _suits_a_kernel(job: Job, setting: Setting, repeats: int) -> bool:
    """One thread takes a record's steps in turn, so a few long records are left to the scan."""
    dtype, device = job.like.dtype, job.like.device
    # Any other address would be out of a kernel's reach, and end all of the process's work on the GPU.
    if dtype.itemsize < 4 or any(
        x.device != device or x.dtype not in (dtype, torch.bool) for x in tensors(job.at)
    ):
        return False
    if setting.route is not None:
        return True
    program, seconds = job.program(native=False), _seconds_in_torch(job)
    work, turns = program.graph.work(program.nodes), max(job.series * job.groups / _THREADS_AT_ONCE, 1)
    if job.steps * turns * (_THREAD_STEP + work * _THREAD_OPERATION) > seconds:
        return False
    program.memo["spent"] = program.memo.get("spent", 0.0) + repeats * seconds
    return program.memo["spent"] > _REPAID_KERNEL + _REPAID_EACH * work


def _native_plan(job: Job, setting: Setting, repeats: int) -> Plan | None:
    on_cpu = job.like.is_cpu
    if not (on_cpu or _suits_a_kernel(job, setting, repeats)):
        return None
    if on_cpu and kernels(job.like.dtype, False) is None:
        if (fault := _account.faults.get(os.environ.get("CXX"))) is not None:
            setting.warn(fault)
            return None
        _account.seconds += repeats * _seconds_in_torch(job)
        if kernels(job.like.dtype, setting.route is not None or _account.seconds > _BUILDING_KERNELS) is None:
            return None
    inlined = job
    if Function in job.kinds:
        inlined = replace(job, at=map_leaves(Function.inlined, job.at, Function))
    program = inlined.program(native=True)
    # A smoother's gradient is found with a tape, which is best made by the user's own functions.
    if not _can_be_written(program) or (
        inlined is not job and inlined.goes_backwards and needs_gradient(inlined.at)
    ):
        return None
    small = job.largest <= _SMALL
    split = job.series > (_FEW_SERIES if small and on_cpu else 1) or _may_stop(
        stages_of(program, True, True), job, _LONG[small]
    )
    stages, known = stages_of(program, split, True), inlined.values(program)
    for node in inlined.changing(program):
        del known[node]
    loops, known = [], known if on_cpu else for_patterns(known, program.graph)
    for stage in stages:
        loops.append(
            (NativeLoop if on_cpu else Kernel)(stage, known, job.series, job.groups, job.steps, job.like)
        )
        for carry in stage.carries:  # Later stages get all its values, and not only the first.
            del known[carry.node]
    routes = [loop.prepare(setting.route, repeats * _expected_steps(loop.stage, job)) for loop in loops]
    plan = Plan(inlined, program, stages, loops, [128] * len(stages))  # type: ignore[arg-type]
    if (key := ("checked", *(id(loop.code) for loop in loops))) not in program.memo:
        program.memo[key] = _agrees_with_torch(plan, job)
        if not (program.memo[key] or on_cpu):
            raise BuildError("one did not give torch's results on the first steps")
    if not program.memo[key]:
        setting.warn("A compiled loop did not give torch's results on the first steps")
        return None
    if setting.taken is not None:
        setting.taken += routes
    return plan if on_cpu else _GpuPlan(**vars(plan))


def _can_be_written(program: Program) -> bool:
    if "in C" not in program.memo:
        program.memo["in C"] = all(program.graph.nodes[x].operation != "solve_shifted" for x in program.nodes)
    return program.memo["in C"]


def _on_host(tree: Any) -> Any:
    copies = iter(on_host(*tensors(tree)))
    return map_tensors(lambda _: next(copies), tree)


def _results(plan: Plan, job: Job | None = None) -> dict[str, Tensor]:
    found = {name: x for name, x in plan.run(job).items() if name != SCAN_ERROR and name[0] != "_"}
    return dict(zip(found, on_host(*found.values()), strict=True))


@torch.no_grad()
def _agrees_with_torch(plan: Plan, job: Job) -> bool:
    """On a few steps of a few series, to within what rounding the inputs changes in torch's own results."""
    sample, eps = job.sample(_STEPS_CHECKED, MOST_COLUMNS), torch.finfo(job.like.dtype).eps
    # So little work is quicker on the host, but a user's function may read tensors of the device.
    sample = sample if Function in job.kinds else replace(sample, at=_on_host(sample.at))
    found, expected = (
        _results(plan, plan.job.sample(_STEPS_CHECKED, MOST_COLUMNS)),
        _results(torch_plan(sample, "loop")),
    )

    def within(name: str, slack: Tensor | float) -> bool:
        own, other = stretch(found[name], expected[name].shape[2]), expected[name]
        size = other.nan_to_num(0, 0, 0).abs().amax((0, 1), keepdim=True)
        return bool((((own - other).abs() <= eps**0.6 * size + slack) | ~other.isfinite()).all())

    def rounded(values: Tensor) -> Tensor:
        wobble = torch.arange(1, values.numel() + 1, device=values.device).view(values.shape).to(values.dtype)
        return values * (1 + 64 * eps * wobble.sin()) if values.is_floating_point() else values

    if not (differing := [name for name in expected if not within(name, 0.0)]):
        return True
    moved = _results(torch_plan(replace(sample, at=map_tensors(rounded, sample.at)), "loop"))
    return all(
        within(name, 100 * (moved[name] - expected[name]).abs().nan_to_num(math.inf).amax())
        for name in differing
    )
