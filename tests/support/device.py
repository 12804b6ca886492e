"""A pretend accelerator: CPU tensors that say they are elsewhere, and keep CUDA's rules on mixing.

It finds tensors made on the wrong device. It says nothing of a real device's kernels or speed.
"""

import traceback
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import dbctrl

DEVICE = torch.device("ve", 0)  # a type that neither torch nor Lightning treats specially
_PACKAGE = str(Path(dbctrl.__file__).parent)
_MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "backward"}


def _holder(tensor):
    """Views, parameters and saved tensors share their storage, and so its mark."""
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _is_there(tensor):
    return getattr(_holder(tensor), "is_pretend", False)


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def _placed(result, there, given=()):
    """`result` on one side. A tensor that was `given` on the other side is copied, as in a move."""
    if isinstance(result, torch.Tensor):
        if _is_there(result) != there and any(_holder(result) is _holder(t) for t in given):
            result = result.clone()
        _holder(result).is_pretend = there
    elif isinstance(result, tuple | list):
        for tensor in _tensors(result):
            if not any(_holder(tensor) is _holder(t) for t in given):
                _holder(tensor).is_pretend = there
    return result


class PretendDevice(TorchFunctionMode):
    """Raises at the end of its block, with every line that a real device would have refused."""

    def __enter__(self):
        self.faults, self.calls_there = {}, 0
        return super().__enter__()

    def __exit__(self, *exception):
        super().__exit__(*exception)
        assert not self.faults, "\n".join(f"{line}: {what}" for line, what in self.faults.items())
        assert self.calls_there or exception[0], "nothing ran on the device"

    def _refuse(self, what):
        ours = [frame for frame in traceback.extract_stack() if frame.filename.startswith(_PACKAGE)]
        lines = [f"{frame.filename[len(_PACKAGE) + 1 :]}:{frame.lineno}" for frame in ours[-2:]]
        self.faults.setdefault(" > ".join(lines), what)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        given = _tensors((args, kwargs))
        there = any(map(_is_there, given))
        self.calls_there += there
        if name == "__get__" and there:
            answers = {"device": DEVICE, "is_cpu": False}
            if func.__self__.__name__ in answers:
                return answers[func.__self__.__name__]
        if name == "_parse_to":
            return func(*args, **kwargs)
        if name in ("numpy", "__array__", "data_ptr") and there and not kwargs.get("force"):
            self._refuse(f"{name} of a tensor on the device")

        wanted = kwargs.get("device")
        if name in ("to", "type_as"):
            places = [a for a in args[1:] if isinstance(a, str | torch.device | torch.Tensor)]
            for place in places:
                tensor = isinstance(place, torch.Tensor)
                wanted = (DEVICE if _is_there(place) else "cpu") if tensor else place
            args = ["cpu" if isinstance(a, str | torch.device) else a for a in args]
        elif name == "cpu":
            wanted = "cpu"
        if wanted is not None and torch.device(wanted).type in ("cpu", DEVICE.type):
            there = torch.device(wanted).type == DEVICE.type
            kwargs |= {"device": "cpu"} if "device" in kwargs else {}
        elif name in _MAY_MIX:
            return func(*args, **kwargs)
        elif there and self._mixes(name, args, given):
            self._refuse(f"{name} mixes the device and the CPU")
        if there and kwargs.get("generator") is not None:
            self._refuse(f"{name} has a generator of the CPU")
        result = func(*args, **kwargs)
        return _placed(result, there, given) if there or wanted is not None else result

    @staticmethod
    def _mixes(name, args, given):
        if name in ("__getitem__", "__setitem__"):  # indices may stay on the CPU; slices copy
            indices, values = _tensors(args[1]), _tensors(args[2:])
            if not _is_there(args[0]):
                return any(_is_there(index) and index.ndim for index in indices)
            return bool(indices) and any(value.ndim and not _is_there(value) for value in values)
        scalars_pass = name not in ("stack", "cat", "einsum")
        if name.endswith("_") and not name.endswith("__") and not _is_there(given[0]):
            return True
        return any(not _is_there(t) and (t.ndim or not scalars_pass) for t in given)
