"""Share a kernel's tasks among torch's own OpenMP threads, from within the kernel.

After any parallel operation, those threads spin for milliseconds on the cores that others would
need. In turn they take up work within microseconds, so even one step is worth sharing.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir

from kernode.kernels.simd import Memory, Program, Value
from kernode.kernels.threads import Team

_WHOLE, _COUNT, _POINTER = ir.IntType(64), ir.IntType(32), ir.IntType(8).as_pointer()
_MEMBER = ir.FunctionType(ir.VoidType(), [_POINTER])
_LAUNCH = ir.FunctionType(ir.VoidType(), [_MEMBER.as_pointer(), _POINTER, _COUNT, _COUNT])


def share(
    program: Program, team: Memory, write: Callable[..., None], given: Sequence[Memory]
) -> None:
    """Emit ``write(program, rank, tasks, *given)`` for each thread of a ``Team``.

    ``rank`` numbers the threads from 0, and ``tasks`` loops over those that the thread claims.
    ``write`` emits a function of its own, so it may read nothing of the caller's but ``given``.
    """
    builder, asked = program.builder, team.record(Team)
    counters = program.local(team, 2)
    counters[0], counters[1] = 0, asked.first
    passed = [team, counters, *given]
    addresses = program.local(team, len(passed))
    for index, memory in enumerate(passed):
        addresses[index] = Value(builder, builder.ptrtoint(memory.pointer, _WHOLE))
    member = _member(builder.module, write, [memory.kind for memory in passed])
    data = builder.bitcast(addresses.pointer, _POINTER)
    with program.when(asked.threads <= 1):
        builder.call(member, [data])
    with program.when(asked.threads > 1):
        launch = builder.inttoptr(asked.launcher.raw, _LAUNCH.as_pointer())
        builder.call(launch, [member, data, builder.trunc(asked.pool.raw, _COUNT), _COUNT(0)])


def _member(module: Any, write: Callable[..., None], kinds: Sequence[Any]) -> Any:
    function = ir.Function(module, _MEMBER, module.get_unique_name("member"))
    function.linkage = "internal"
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block("entry"))
    program, addresses = Program(builder), Memory(builder, function.args[0], _WHOLE)
    team, counters, *given = (
        Memory(builder, builder.inttoptr(addresses[index].raw, _POINTER), kind)
        for index, kind in enumerate(kinds)
    )
    asked = team.record(Team)

    def claim(counter: Memory, count: Value) -> Value:
        return Value(builder, builder.atomic_rmw("add", counter.pointer, count.raw, "monotonic"))

    def tasks() -> Iterator[Value]:
        claimed = program.local(team)
        claimed[0] = claim(counters + 1, asked.chunk)
        for _ in program.repeat(lambda: claimed[0] < asked.last):
            yield from program.loop(
                claimed[0], (claimed[0] + asked.chunk).at_most(asked.last), True
            )
            claimed[0] = claim(counters + 1, asked.chunk)

    rank = claim(counters, asked.chunk.like(1))
    with program.when(rank < asked.threads):
        write(program, rank, tasks(), *given)
    builder.ret_void()
    return function
