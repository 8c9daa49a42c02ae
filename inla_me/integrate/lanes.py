"""Turns a Python function of numbers into a machine-code loop over arrays, which takes many elements at a time.

The function is called once, with `Lanes` in place of numbers. Each operation on them is recorded as one of LLVM's
vector instructions. As these are vectors already, LLVM has little to do, and compiling takes less time than loading
a cache would. Python's own `if` and `for` act while recording; `where`, `repeat` and `is_nowhere` act in the loop.
"""

import ctypes
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import binding, ir

from inla_me.arrays import Floats

_WIDTH = 32
_SHORTEST_LINE = 4 * _WIDTH  # shorter ones are joined end to end, or they would leave many lanes idle
_FIXED_ARGUMENTS = 5
_NO_TABLE = np.zeros((1, 1))
_DOUBLE, _INTEGER = ir.DoubleType(), ir.IntType(64)
_INDEX = ir.IntType(32)
_FLAGS = ("contract", "arcp", "nsz")

# One function is recorded at a time.
_lock = threading.Lock()
_code: Any = None
_loop_ends: list[Any] = []
_doubles: Any = None  # the type of its vectors


def _vector(value: "Number") -> Any:
    return value.vector if isinstance(value, Lanes) else ir.Constant(_doubles, value)


def _integer(value: Any) -> Any:
    return _INTEGER(value) if isinstance(value, int) else value


def _arithmetic(name: str, *, swapped: bool = False) -> Callable[["Lanes", "Number"], "Lanes"]:
    def operate(one: "Lanes", other: "Number") -> "Lanes":
        left, right = (other, one) if swapped else (one, other)
        return Lanes(getattr(_code, name)(_vector(left), _vector(right), flags=_FLAGS))

    return operate


class Lanes:
    """A vector of numbers, or the truth values from comparing them."""

    def __init__(self, vector: Any) -> None:
        self.vector = vector

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", swapped=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", swapped=True)

    def __neg__(self) -> "Lanes":
        return Lanes(_code.fneg(self.vector))

    def __abs__(self) -> "Lanes":
        return intrinsic("fabs", self)

    def __lt__(self, other: "Number") -> "Lanes":
        return Lanes(_code.fcmp_ordered("<", self.vector, _vector(other)))

    def __gt__(self, other: "Number") -> "Lanes":
        return Lanes(_code.fcmp_ordered(">", self.vector, _vector(other)))

    def __or__(self, other: "Lanes") -> "Lanes":
        return Lanes(_code.or_(self.vector, other.vector))

    def __bool__(self) -> bool:
        raise TypeError("Lanes have no value while they are recorded. Use `where`.")


Number = Lanes | float


class Variable:
    """A value that one pass of `repeat` hands to the next."""

    def __init__(self, first: Number) -> None:
        with _code.goto_entry_block():
            self._place = _code.alloca(_doubles)
        self.set(first)

    def get(self) -> Lanes:
        return Lanes(_code.load(self._place))

    def set(self, value: Number) -> None:
        _code.store(_vector(value), self._place)


def place(line: Any, length: Any, at: Any = 0) -> Any:
    """`line * length + at`, of integers that are known either now or only in the loop."""
    return _code.add(_code.mul(_integer(line), _integer(length)), _integer(at))


class Memory:
    """An array, by its address. Nothing checks its bounds."""

    def __init__(self, address: Any) -> None:
        self._address = address

    def _pointer(self, at: Any, kind: Any = _DOUBLE) -> Any:
        return _code.gep(_code.inttoptr(self._address, kind.as_pointer()), [_integer(at)])

    def load(self, at: Any) -> Lanes:
        return Lanes(_code.load(_code.bitcast(self._pointer(at), _doubles.as_pointer()), align=8))

    def store(self, at: Any, value: Number) -> None:
        _code.store(_vector(value), _code.bitcast(self._pointer(at), _doubles.as_pointer()), align=8)

    def number(self, at: Any) -> Lanes:
        """One number, in every lane."""
        first = _code.insert_element(_vector(0.0), _code.load(self._pointer(at)), _INTEGER(0))
        return Lanes(_code.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, _doubles.count), None)))

    def index(self, at: Any) -> Any:
        """Of an array of 32-bit integers."""
        return _code.sext(_code.load(self._pointer(at, _INDEX)), _INTEGER)


class Table:
    """Rows of numbers that are the same for every element."""

    def __init__(self, numbers: Memory, length: Any) -> None:
        self._numbers, self.length = numbers, length

    def at(self, row: int, index: Any) -> Lanes:
        return self._numbers.number(place(row, self.length, index))


def where(condition: Lanes, then: Number, otherwise: Number) -> Lanes:
    return Lanes(_code.select(condition.vector, _vector(then), _vector(otherwise)))


def intrinsic(name: str, x: Lanes) -> Lanes:
    name = f"llvm.{name}.v{_doubles.count}f64"
    function = _code.module.globals.get(name) or ir.Function(_code.module, ir.FunctionType(_doubles, [_doubles]), name)
    return Lanes(_code.call(function, [x.vector]))


def repeat(count: Any) -> Iterator[Any]:
    """A loop of `count` passes, and at least one. It gives the pass's number, just once, to record the body."""
    before, body, end = _code.block, _code.append_basic_block(), _code.append_basic_block()
    _code.branch(body)
    _code.position_at_end(body)
    index = _code.phi(_INTEGER)
    index.add_incoming(_INTEGER(0), before)
    _loop_ends.append(end)
    yield index
    following = _code.add(index, _INTEGER(1))
    index.add_incoming(following, _code.block)
    is_left = _code.icmp_signed("<", following, _integer(count))
    _code.cbranch(is_left, body, _loop_ends.pop())
    _code.position_at_end(end)


def is_nowhere(condition: Lanes) -> bool:
    """For `if is_nowhere(...): break`. It records that exit from the innermost `repeat`, and lets recording go on."""
    bits, onward = _code.bitcast(condition.vector, ir.IntType(_doubles.count)), _code.append_basic_block()
    _code.cbranch(_code.icmp_unsigned("!=", bits, bits.type(0)), onward, _loop_ends[-1])
    _code.position_at_end(onward)
    return False


# The C library's exp and log take one number at a time. These take all lanes at once, and are good to 1e-11.

_EXP_SERIES = [1 / math.factorial(power) for power in range(10)]
_LOG_SERIES = [2 / power for power in range(1, 15, 2)]
_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_ROUNDER, _ROUNDER_BITS = 1.5 * 2.0**52, 0x4338000000000000  # adding it leaves the nearest integer in the low bits


def polynomial(coefficients: Sequence[Number], x: Lanes) -> Lanes:
    """Summed in pairs (Estrin), since one long chain would leave the processor waiting."""
    pairs = [low + x * high for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)]
    if len(coefficients) == 2:
        return pairs[0]
    return polynomial([*pairs, *coefficients[2 * len(pairs) :]], x * x)


def _integers(value: int) -> Any:
    return ir.Constant(ir.VectorType(_INTEGER, _doubles.count), value)


def _bits(x: Lanes) -> Any:
    return _code.bitcast(x.vector, ir.VectorType(_INTEGER, _doubles.count))


def exp(x: Lanes) -> Lanes:
    """Of x held within 700 of zero, so that it is never 0 or infinite."""
    x = where(x < -700.0, -700.0, x)
    x = where(x > 700.0, 700.0, x)
    rounded = x * (1 / math.log(2)) + _ROUNDER
    power = rounded - _ROUNDER
    scale = _code.shl(_code.add(_bits(rounded), _integers(1023)), _integers(52))
    rest = x - power * _LOG_TWO_HIGH - power * _LOG_TWO_LOW
    return polynomial(_EXP_SERIES, rest) * Lanes(_code.bitcast(scale, _doubles))


def log(x: Lanes) -> Lanes:
    """For a positive, finite x."""
    bits = _bits(x)
    exponent = _code.ashr(_code.sub(bits, _integers(_ROOT_HALF_BITS)), _integers(52))
    mantissa = Lanes(_code.bitcast(_code.sub(bits, _code.shl(exponent, _integers(52))), _doubles))
    power = Lanes(_code.bitcast(_code.add(exponent, _integers(_ROUNDER_BITS)), _doubles)) - _ROUNDER
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return polynomial(_LOG_SERIES, ratio * ratio) * ratio + power * math.log(2)


class Function:
    """Machine code that does what `record` does, on `width` lanes. Its arguments are integers or addresses."""

    def __init__(self, record: Callable[..., None], arguments: int, width: int) -> None:
        global _code, _doubles
        with _lock:
            module = ir.Module()
            function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_INTEGER] * arguments), "loop")
            _code, _doubles = ir.IRBuilder(function.append_basic_block()), ir.VectorType(_DOUBLE, width)
            record(*function.args)
            _code.ret_void()
            self._engine = _compiled(module)  # it owns the machine code
        self.run = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(self._engine.get_function_address("loop"))


class Loop:
    """`function(table, *inputs)` returns a list of outputs. The loop applies it to each element of some arrays."""

    def __init__(self, function: Callable[..., Sequence[Lanes]], inputs: int) -> None:
        self._function = function
        self._compiled = Function(self._record, _FIXED_ARGUMENTS + 3 * inputs, _WIDTH)

    def _record(self, target: Any, lines: Any, length: Any, numbers: Any, table_length: Any, *sources: Any) -> None:
        """Each input comes as its address, its step from line to line, and its step along a line."""
        groups = _code.sdiv(_code.add(length, _INTEGER(_WIDTH - 1)), _INTEGER(_WIDTH))
        for line in repeat(lines):
            for group in repeat(groups):
                # A line's last group overlaps the one before it, so that it is full.
                at, last = place(group, _WIDTH), _code.sub(length, _INTEGER(_WIDTH))
                at = _code.select(_code.icmp_signed("<", at, last), at, last)
                arguments = [
                    Memory(address).load(place(line, line_step, place(at, step)))
                    for address, line_step, step in zip(sources[::3], sources[1::3], sources[2::3], strict=True)
                ]
                outputs = self._function(Table(Memory(numbers), table_length), *arguments)
                for number, output in enumerate(outputs):
                    Memory(target).store(place(place(number, lines, line), length, at), output)
        self._outputs = len(outputs)

    def __call__(self, arrays: Sequence[Floats | float], table: Floats | None = None) -> Floats:
        """The arrays are broadcast together, and the outputs stacked. Other threads run meanwhile."""
        shape = np.broadcast(*arrays).shape
        count, length = math.prod(shape), shape[-1]
        if length < _SHORTEST_LINE:
            length = max(count, _WIDTH)
            lines = np.ones((len(arrays), 1, length))
            for line, array in zip(lines, arrays, strict=True):
                line[0, :count].reshape(shape)[...] = array
        else:
            lines = [_as_lines(array, shape) for array in arrays]  # type: ignore[assignment]
        table = _NO_TABLE if table is None else np.ascontiguousarray(table, float)
        outputs = np.empty((self._outputs, max(count, length)))
        places = (n for x in lines for n in (x.ctypes.data, x.shape[1] * (len(x) > 1), x.shape[1] == length))
        if count:
            self._compiled.run(
                outputs.ctypes.data, outputs.shape[1] // length, length, table.ctypes.data, table.shape[1], *places
            )
        return outputs[:, :count].reshape(self._outputs, *shape)


def _as_lines(array: Floats | float, shape: tuple[int, ...]) -> Floats:
    """With one line or all of them. A line that is one number throughout has just one group of lanes."""
    array = np.asarray(array, float)
    width = array.shape[-1] if array.ndim else 1
    if array.size not in (width, width * math.prod(shape[:-1])):
        array = np.broadcast_to(array, (*shape[:-1], width))
    lines = array.reshape(-1, width)
    return lines.repeat(_WIDTH, axis=1) if width == 1 else np.ascontiguousarray(lines)


def _compiled(module: Any) -> Any:
    """For this very processor."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not tell
        features = ""
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(binding.get_host_cpu_name(), features, opt=2, jit=True)
    parsed = binding.parse_assembly(str(module))
    parsed.verify()
    engine = binding.create_mcjit_compiler(parsed, machine)
    engine.finalize_object()
    return engine
