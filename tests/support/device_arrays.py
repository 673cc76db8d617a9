"""Arrays of the emulated device, and the part of CuPy's namespace that works on them.

They are stricter than CuPy's. Nothing crosses to or from the host but by `asarray` and `get`: not as an operand, an
index, a truth value or a number. A mask as an index, which would wait for the device, is refused too.
"""

import mmap
import operator
from types import SimpleNamespace

import numpy as np

GUARD = 4096
POISON = 0xFF
CREATORS = ("arange", "eye", "ones", "zeros")
FUNCTIONS = (
    *("ascontiguousarray", "broadcast_to", "concatenate", "exp", "isfinite", "isnan", "log", "maximum"),
    *("sqrt", "stack", "take", "tensordot", "where"),
)
METHODS = (
    *("all", "any", "argmax", "astype", "conj", "copy", "diagonal", "max", "mean"),
    *("reshape", "sum", "swapaxes", "transpose", "view"),
)
BINARY = ("add", "sub", "mul", "truediv", "pow", "matmul", "or")


class HiddenCopy(TypeError):
    pass


class OutOfMemoryError(MemoryError):
    pass


class Allocation:
    """It holds NaN, between guard zones."""

    def __init__(self, device, nbytes):
        self.nbytes = nbytes
        if device.used() + nbytes > device.memory:
            device.refusals += 1
            raise OutOfMemoryError
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | 0x4000  # no swap is reserved for untouched pages
        self.raw = np.frombuffer(mmap.mmap(-1, nbytes + 2 * GUARD, flags), np.uint8)
        self.raw[: GUARD + min(nbytes, 2**27)] = self.raw[-GUARD:] = POISON
        self.start = self.raw.ctypes.data + GUARD
        self.dtypes = set()  # as which it has been seen
        device.arrays.add(self)


def _operands(values, is_index=False):
    if isinstance(values, tuple | list):
        if is_index and isinstance(values, list):
            raise HiddenCopy("a list as an index would be copied to the device")
        return type(values)(_operands(value, is_index) for value in values)
    if isinstance(values, np.ndarray):
        raise HiddenCopy("an array of the host cannot be used on the device without asarray")
    if isinstance(values, DeviceArray) and is_index and values.dtype == bool:
        raise HiddenCopy("a mask as an index waits for the device")
    return values.memory if isinstance(values, DeviceArray) else values


def on_device(device, function, *args, **kwargs):
    with np.errstate(all="ignore"):
        result = np.asarray(function(*_operands(args), **{key: _operands(value) for key, value in kwargs.items()}))
    first = args[0] if args else None
    if isinstance(first, DeviceArray) and np.may_share_memory(result, first.allocation.raw):
        device.operations += getattr(function, "__name__", "") in (f"i{name}" for name in BINARY)
        return DeviceArray(device, first.allocation, result)
    device.operations += 1
    # CuPy gives a result C's order, but for a conversion, which keeps that of its input.
    axes = np.argsort(result.strides, kind="stable")[::-1] if function is np.ndarray.astype else np.arange(result.ndim)
    ordered = result.transpose(axes)
    array = DeviceArray.empty(device, ordered.shape, result.dtype)
    array.memory[...] = ordered
    return DeviceArray(device, array.allocation, array.memory.transpose(np.argsort(axes)))


class DeviceArray:
    __array_priority__ = 100

    def __init__(self, device, allocation, memory):
        self.device, self.allocation, self.memory = device, allocation, memory
        allocation.dtypes.add(memory.dtype)
        self.data = SimpleNamespace(ptr=memory.ctypes.data)
        for name in ("shape", "dtype", "ndim", "size", "nbytes", "flags"):
            setattr(self, name, getattr(memory, name))

    @classmethod
    def empty(cls, device, shape, dtype):
        allocation = Allocation(device, int(np.prod(shape)) * np.dtype(dtype).itemsize)
        return cls(device, allocation, allocation.raw[GUARD:-GUARD].view(dtype).reshape(shape))

    def get(self):
        self.device.waits += 1
        self.device.bytes_out += self.nbytes
        return self.memory.copy()

    def __len__(self):
        return len(self.memory)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index):
        return on_device(self.device, lambda array: array[_operands(index, True)], self)

    def __setitem__(self, index, value):
        self.device.operations += 1
        self.memory[_operands(index, True)] = _operands(value)

    def _refuse(self, *args, **kwargs):
        raise HiddenCopy("a device array cannot be used on the host without .get()")

    __array__ = __array_function__ = __array_ufunc__ = __bool__ = __float__ = __int__ = __index__ = __complex__ = (
        _refuse
    )


def _method(function):
    return lambda self, *args, **kwargs: on_device(self.device, function, self, *args, **kwargs)


def _reflected(function):
    return lambda self, other: on_device(self.device, function, other, self)


for _name in METHODS:
    setattr(DeviceArray, _name, _method(getattr(np.ndarray, _name)))
for _name in ("T", "real", "imag"):
    setattr(DeviceArray, _name, property(_method(operator.attrgetter(_name))))
for _name in (*BINARY, *(f"i{name}" for name in BINARY), "eq", "ne", "neg", "invert", "abs"):
    setattr(DeviceArray, f"__{_name}__", _method(getattr(operator, f"__{_name}__")))
for _name in BINARY:
    setattr(DeviceArray, f"__r{_name}__", _reflected(getattr(operator, f"__{_name}__")))


def namespace(device):
    def wrapped(function):
        return lambda *args, **kwargs: on_device(device, function, *args, **kwargs)

    functions = {name: wrapped(getattr(np, name)) for name in (*CREATORS, *FUNCTIONS)}
    return functions | {"linalg": SimpleNamespace(inv=wrapped(np.linalg.inv))}
