"""A device that computes on the host and, like CUDA, refuses mixed operands and NumPy."""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

#: A name that every build of torch knows. The tensors do hold values.
DEVICE = torch.device("meta")
_ATEN = torch.ops.aten
_INDEXING = {_ATEN.index, _ATEN.index_put, _ATEN.index_put_, _ATEN._index_put_impl_}


class OnDevice(torch.Tensor):
    """A tensor on the stand-in, with its values in ``host``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **layout
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise RuntimeError("A tensor on the device outlived the fit.")

    def __repr__(self):
        return f"OnDevice({self.host})"

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a device tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.host.tolist()

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        assert other.shape == self.shape
        self.host = other.host


class StandIn(TorchDispatchMode):
    """While it is entered, `DEVICE` works. ``calls`` counts what ran there, by name."""

    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, kind = dict(kwargs or {}), function.overloadpacket
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf)]
        there = any(isinstance(tensor, OnDevice) for tensor in tensors)
        target = kwargs.get("device")
        if not there and target != DEVICE:
            return function(*args, **kwargs)
        if there and kind is not _ATEN.copy_:
            # CUDA takes a host's scalars and indices, but writes nothing into them.
            operands = [args[0], *args[2:3]] if kind in _INDEXING else tensors
            written = tensors[0] if function._schema.is_mutable else None
            for tensor in filter(torch.is_tensor, operands):
                scalar = tensor.ndim == 0 and tensor is not written and kind is not _ATEN.stack
                if not isinstance(tensor, OnDevice) and not scalar:
                    raise RuntimeError(f"Expected all tensors to be on the same device: {function}")
        self.calls[kind.__name__] += 1
        if target is not None:
            there, kwargs["device"] = target == DEVICE, torch.device("cpu")
        given = {id(getattr(tensor, "host", tensor)): tensor for tensor in tensors}
        args, kwargs = tree_map_only(OnDevice, lambda tensor: tensor.host, (args, kwargs))
        result = function(*args, **kwargs)
        if function._schema.is_mutable:
            return tree_map_only(torch.Tensor, lambda tensor: given[id(tensor)], result)
        return tree_map_only(torch.Tensor, OnDevice, result) if there else result
