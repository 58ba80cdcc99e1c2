"""Arrays that share memory share it in a copy too, with the same strides and alignment."""

import numpy as np

from pyomo_nmpc.copying.stand_ins import Reduction, single, stand_in

_CACHE_LINE = 64


@stand_in.register
def _array(array: np.ndarray) -> object:
    owner = _owner(array)
    dense = owner.flags.owndata or owner.flags.forc
    if type(array) is not np.ndarray or not array.size or owner.dtype.hasobject or not dense:
        return array
    return single(array, _reduce_view)


def _owner(array: np.ndarray) -> np.ndarray:
    while type(array.base) is np.ndarray:
        array = array.base
    return array


def _reduce_view(array: np.ndarray) -> Reduction:
    owner = _owner(array)
    layout = (array.shape, array.dtype, array.ctypes.data - owner.ctypes.data, array.strides, array.flags.writeable)
    return _view, (single(owner, _reduce_memory), *layout)


def _view(
    memory: np.ndarray, shape: tuple[int, ...], dtype: np.dtype, offset: int, strides: tuple[int, ...], writeable: bool
) -> np.ndarray:
    array = np.ndarray(shape, dtype, memory, offset, strides)
    array.flags.writeable = writeable
    return array


def _reduce_memory(owner: np.ndarray) -> Reduction:
    return _memory, (owner.ravel(order="K").tobytes(), owner.ctypes.data % _CACHE_LINE)


def _memory(content: bytes, misalignment: int) -> np.ndarray:
    room = bytearray(len(content) + _CACHE_LINE)
    start = (misalignment - np.frombuffer(room, np.uint8).ctypes.data) % _CACHE_LINE
    memory = np.frombuffer(room, np.uint8, len(content), start)
    memory[:] = np.frombuffer(content, np.uint8)
    return memory
