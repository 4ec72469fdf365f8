"""A simulated second device, "sim". It computes real numbers, on the CPU, and is as strict as CUDA.

`register` changes the whole process, so only a process of its own may call it.
"""

from collections import Counter

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten

COUNTS = Counter()  # "reads" of the device by the host, and "copies" to the device
LIMITS = {"float64": True, "bytes": 10**10}  # no float64 makes it like MPS

COPIES = aten._to_copy.default, aten.copy_.default
# CUDA takes these with indices on the CPU, which it copies first.
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# These wait for the device, since the host needs a number or the result's size.
READS = {
    *(aten._local_scalar_dense, aten.is_nonzero, aten.equal, aten.allclose, aten.nonzero),
    *(aten.masked_select, aten._unique2, aten.unique_dim, aten.bincount),
}
_libraries = []
_chance = torch.Generator().manual_seed(0)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, numbers):
        if numbers.dtype == torch.float64 and not LIMITS["float64"]:
            raise TypeError("Cannot convert a sim Tensor to float64 dtype.")
        layout = numbers.shape, numbers.stride(), numbers.storage_offset()
        tensor = cls._make_wrapper_subclass(cls, *layout, dtype=numbers.dtype, device="sim:0")
        tensor.numbers = numbers
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return _run(operation, *arguments, **options or {})

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert sim:0 device type tensor to numpy.")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        copy._is_param = getattr(self, "_is_param", False)
        return memo.setdefault(id(self), copy)

    def __repr__(self):
        return f"Remote({self.numbers})"


def _leaves(tree):
    """As PyTorch's `tree_leaves`, which would take much of each operation's time."""
    if type(tree) not in (tuple, list, dict):
        return [tree]
    parts = tree.values() if type(tree) is dict else tree
    return [leaf for part in parts for leaf in _leaves(part)]


def _map(function, tree):
    if type(tree) is dict:
        return {key: _map(function, part) for key, part in tree.items()}
    if type(tree) in (tuple, list):
        return type(tree)([_map(function, part) for part in tree])
    return function(tree)


def _run(operation, *arguments, **options):
    tensors = [leaf for leaf in _leaves((arguments, options)) if torch.is_tensor(leaf)]
    local = [tensor for tensor in tensors if not isinstance(tensor, Remote)]
    home = torch.device(options.get("device") or "sim").type == "cpu"
    packet = operation.overloadpacket
    if operation in COPIES:
        home = home or (operation is aten.copy_.default and not isinstance(tensors[0], Remote))
        COUNTS["reads" if home else "copies"] += home or bool(local)
    elif any(tensor.ndim for tensor in local):
        indices = _leaves(arguments[1]) if packet in INDEXING else ()
        if not all(any(t is index for index in indices) for t in local if t.ndim):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}")
        COUNTS["copies"] += 1
    masks = packet is aten.index and any(tensor.dtype == torch.bool for tensor in tensors[1:])
    COUNTS["reads"] += packet in READS or masks

    def plain(leaf):
        if isinstance(leaf, torch.device):
            return torch.device("cpu")
        return leaf.numbers if isinstance(leaf, Remote) else leaf

    result = operation(*_reordered(packet, _map(plain, arguments)), **_map(plain, options))
    if home:
        return result
    owners = {id(tensor.numbers): tensor for tensor in tensors if isinstance(tensor, Remote)}

    def remote(leaf):
        if not torch.is_tensor(leaf):
            return leaf
        if (owner := owners.get(id(leaf))) is None or not operation._schema.is_mutable:
            return Remote(leaf)
        if (owner.shape, owner.stride()) != (leaf.shape, leaf.stride()):
            owner.data = Remote(leaf)
        return owner

    result = _map(remote, result)
    if operation.is_view:
        return return_and_correct_aliasing(operation, arguments, options, result)
    return result


def _reordered(packet, arguments):
    """CUDA's `index_add` takes its terms in any order, and its `index_put` in one of its own."""
    if packet in (aten.index_add, aten.index_add_):
        sums, axis, index, terms = arguments
        order = torch.randperm(len(index), generator=_chance)
        return sums, axis, index[order], terms.index_select(axis, order)
    if packet is aten.index_put and arguments[3:4] == (True,) and len(arguments[1]) == 1:
        sums, (index,), terms, _ = arguments
        if index.ndim == 1 and terms.shape[:1] == index.shape:
            return sums, [index.flip(0)], terms.flip(0), True
    return arguments


def register():
    """For an operation that has no tensor on the device yet, and for `torch.tensor`'s copy."""
    _setup_privateuseone_for_python_backend("sim")
    torch.sim.mem_get_info = lambda device: (LIMITS["bytes"], LIMITS["bytes"])
    torch.sim.memory_reserved = torch.sim.memory_allocated = lambda device: 0
    torch.sim.get_rng_state = lambda device=None: torch.get_rng_state()
    torch.sim.set_rng_state = lambda state, device=None: torch.set_rng_state(state)
    _libraries.extend([torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")])
    _libraries[0].fallback(_run, "PrivateUse1")
    _libraries[1].impl("_copy_from", lambda a, b, _=False: _run(COPIES[1], b, a), "PrivateUse1")
    for name in ("arange", "arange.start", "arange.start_step", "eye", "eye.m", "linspace"):
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(aten, packet), overload or "default")
        _libraries[1].impl(name, lambda *a, _op=operation, **k: _run(_op, *a, **k), "PrivateUse1")
