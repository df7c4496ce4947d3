"""Just enough of a language to write vector loops in Python and have LLVM compile them.

A kernel is a Python function that is run once, on symbolic arguments. Its arithmetic is recorded
as machine code, so a Python loop in it is unrolled, and `for i in count(n)` is a loop that stays.
"""

from __future__ import annotations

import ctypes
import inspect
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import binding, ir

from fkpde._types import Array

binding.initialize_native_target()
binding.initialize_native_asmprinter()
binding.check_jit_execution()
_FEATURES = binding.get_host_cpu_features()

#: The numbers in a vector.
WIDTH = 8 if _FEATURES.get("avx512f") else 4

_INT, _SHORT, _FLOAT = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_VECTOR = ir.VectorType(_FLOAT, WIDTH)
_writing = threading.local()
_engines: list[Any] = []  # they own the code, which other kernels know only by its address


def _code() -> Any:
    return _writing.builder


class Int:
    """A whole number. An address is one too, counted in bytes."""

    def __init__(self, value: Any) -> None:
        self.value: Any = _INT(value) if isinstance(value, int) else getattr(value, "value", value)

    def __add__(self, other: Int | int) -> Int:
        return Int(_code().add(self.value, Int(other).value))

    def __sub__(self, other: Int | int) -> Int:
        return Int(_code().sub(self.value, Int(other).value))

    def __mul__(self, other: Int | int) -> Int:
        return Int(_code().mul(self.value, Int(other).value))

    def at_most(self, other: Int | int) -> Int:
        less = _code().icmp_signed("<", self.value, Int(other).value)
        return Int(_code().select(less, self.value, Int(other).value))


class Vector:
    """WIDTH real numbers. Multiplying by a complex number reads each pair of them as one."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @classmethod
    def of(cls, numbers: Sequence[float]) -> Vector:
        return cls(_VECTOR([float(n) for n in numbers] * (WIDTH // len(numbers))))

    def __add__(self, other: Vector) -> Vector:
        return Vector(_code().fadd(self.value, other.value, flags=["contract"]))

    def __sub__(self, other: Vector) -> Vector:
        return Vector(_code().fsub(self.value, other.value, flags=["contract"]))

    def __mul__(self, other: Vector | complex) -> Vector:
        if isinstance(other, Vector):
            return Vector(_code().fmul(self.value, other.value, flags=["contract"]))
        if not other.imag:
            return self if other == 1 else self * Vector.of([other.real])
        turned = self.swapped() * Vector.of([-other.imag, other.imag])
        return self * other.real + turned if other.real else turned

    def swapped(self) -> Vector:
        return self.shuffled(self, [n ^ 1 for n in range(WIDTH)])

    def shuffled(self, other: Vector, order: Sequence[int]) -> Vector:
        """The entries of both vectors, laid end to end, at these places."""
        places = ir.VectorType(_SHORT, WIDTH)(list(order))
        return Vector(_code().shuffle_vector(self.value, other.value, places))


class Memory:
    """An array of 8-byte entries."""

    def __init__(self, start: Int) -> None:
        self.start = start

    def __add__(self, offset: Int | int) -> Memory:
        return Memory(self.start + Int(offset) * 8)

    def __getitem__(self, offset: Int | int) -> Vector:
        return Vector(_code().load(self._pointer(offset, _VECTOR), align=8))

    def __setitem__(self, offset: Int | int, vector: Vector) -> None:
        _code().store(vector.value, self._pointer(offset, _VECTOR), align=8)

    def integer(self, offset: Int | int) -> Int:
        return Int(_code().load(self._pointer(offset, _INT)))

    def prefetch(self, offset: Int | int) -> None:
        """Ask for it to be brought into the cache. No address is wrong."""
        pointer = self._pointer(offset, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _SHORT, _SHORT, _SHORT])
        hint = _code().module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        _code().call(hint, [pointer, _SHORT(0), _SHORT(2), _SHORT(1)])  # for reading, into L2

    def repeated(self, offset: Int | int, length: int = 1) -> Vector:
        """A vector filled with copies of the `length` numbers there."""
        short = _code().load(self._pointer(offset, ir.VectorType(_FLOAT, length)), align=8)
        return Vector(short).shuffled(Vector(short), [n % length for n in range(WIDTH)])

    def _pointer(self, offset: Int | int, kind: Any) -> Any:
        start = _code().inttoptr(self.start.value, _FLOAT.as_pointer())
        return _code().bitcast(_code().gep(start, [Int(offset).value]), kind.as_pointer())


def count(stop: Int | int, start: Int | int = 0, step: Int | int = 1) -> Iterator[Int]:
    """The loop `range(start, stop, step)`."""
    code = _code()
    before = code.block
    test, body, after = (code.append_basic_block() for _ in range(3))
    code.branch(test)
    code.position_at_end(test)
    index = code.phi(_INT)
    index.add_incoming(Int(start).value, before)
    code.cbranch(code.icmp_signed("<", index, Int(stop).value), body, after)
    code.position_at_end(body)
    yield Int(index)
    index.add_incoming((Int(index) + step).value, code.block)
    code.branch(test)
    code.position_at_end(after)


def blocks(size: Int) -> Iterator[Int]:
    """Where vectors start that cover `size` ≥ WIDTH entries. The last two may overlap."""
    for start in count(size, step=WIDTH):
        yield start.at_most(size - WIDTH)


def total(stop: Int, term: Callable[[Int], Vector]) -> Vector:
    """The sum of `term(j)` for j in `range(stop)`."""
    code = _code()
    before = code.block
    for j in count(stop):
        with code.goto_block(j.value.parent):
            code.position_at_start(code.block)
            partial = code.phi(_VECTOR)
        partial.add_incoming(Vector.of([0]).value, before)
        partial.add_incoming((Vector(partial) + term(j)).value, code.block)
    return Vector(partial)


def call(kernel: Int, *arguments: Int | Memory) -> None:
    """Run another kernel, given its address."""
    kind = ir.FunctionType(ir.VoidType(), [_INT] * len(arguments))
    values = [(a.start if isinstance(a, Memory) else a).value for a in arguments]
    _code().call(_code().inttoptr(kernel.value, kind.as_pointer()), values)


class Kernel:
    """A function of `Int` and `Memory` arguments, compiled. It runs without Python's lock."""

    def __init__(self, function: Callable[..., None]) -> None:
        kinds = [p.annotation for p in inspect.signature(function).parameters.values()]
        module = ir.Module()
        compiled = ir.Function(module, ir.FunctionType(ir.VoidType(), [_INT] * len(kinds)), "run")
        _writing.builder = ir.IRBuilder(compiled.append_basic_block())
        pairs = zip(kinds, map(Int, compiled.args), strict=True)
        function(*(Memory(number) if kind == "Memory" else number for kind, number in pairs))
        _code().ret_void()
        machine = binding.Target.from_default_triple().create_target_machine(
            cpu=binding.get_host_cpu_name(), features=_FEATURES.flatten(), opt=2, jit=True
        )
        engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
        _engines.append(engine)
        self.address: int = engine.get_function_address("run")
        self.run = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(kinds))(self.address)


def address(array: Array) -> int:
    """Where a contiguous array starts. The first way takes a fifth of the time."""
    if array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    return int(np.lib.array_utils.byte_bounds(array)[0])


def aligned(shape: tuple[int, ...]) -> Array:
    """A new array that starts on a cache line."""
    block = np.empty(math.prod(shape) + 8)
    return np.ndarray(shape, float, block, -address(block) % 64)
