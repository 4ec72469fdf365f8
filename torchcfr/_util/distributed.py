"""The processes that work together on `torch.distributed`, or one by itself."""

import atexit
import os
import socket
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache, cached_property
from typing import Any, Self, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchcfr._util.devices import parse_device
from torchcfr._util.heartbeat import GONE, LOST, Heartbeat
from torchcfr.errors import InputError

T = TypeVar("T")
# Marks an error that the other processes know of, so that no outer `agreed` sends it again.
REPORTED = "_told_to_group"


class GroupError(InputError):
    """The processes cannot go on together: one has failed, is gone, or was given something else."""


class _Failure(str):
    """What a process sends in place of its value."""


class Group:
    """The processes of one solve, or of one training run.

    Every method is *collective*: all processes must call it, in the same order.
    """

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size = rank, size
        self.received = 0  # the bytes that `stack` has brought from the others

    @classmethod
    def current(cls) -> Self:
        """The default process group; without one, this process alone."""
        return cls(dist.get_rank(), dist.get_world_size()) if _joined() else cls()

    @property
    def leads(self) -> bool:
        """Whether this is process 0, which writes the files."""
        return self.rank == 0

    @cached_property
    def neighbours(self) -> int:
        """How many processes run on this machine, this one included."""
        return self.gather(host := socket.gethostname()).count(host)

    def gather(self, value: T) -> list[T]:
        """Every process's `value`, in the order of their ranks."""
        values = self._exchange(value)
        for rank, own in enumerate(values):
            if isinstance(own, _Failure):
                raise GroupError(f"Process {rank} failed: {own}")
        return values

    def first(self, value: T) -> T:
        """The first process's `value`."""
        return self.gather(value if self.leads else None)[0]  # type: ignore[return-value]

    def stack(self, array: np.ndarray) -> np.ndarray:
        """[size, ...] every process's `array`. All must have one shape and type."""
        device = "cuda" if dist.get_backend() == "nccl" else "cpu"
        own = torch.from_numpy(np.ascontiguousarray(array)).to(device)
        with _collective() as group:
            dist.all_gather([*(found := own.new_empty(self.size, *own.shape))], own, group)
        self.received += (self.size - 1) * array.nbytes
        return found.numpy(force=True)

    def add_up(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor by its sum over the processes."""
        if self.size == 1 or not tensors:
            return
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        by_nccl = flat.is_cuda and "nccl" in dist.get_backend_config()  # and not the heartbeat's
        with _collective() as group:
            dist.all_reduce(flat, group=None if by_nccl else group)
        for tensor, total in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
            tensor.copy_(total.view_as(tensor))

    def least(self, number: int) -> int:
        """The smallest of the processes' `number`s."""
        return number if self.size == 1 else int(self.stack(np.array([number], np.int64)).min())

    def any(self, flag: bool) -> bool:
        """Whether any process raises `flag`, such as for a time limit that they must all obey."""
        return not self.least(not flag)

    def require_same(self, facts: Mapping[str, Any]) -> None:
        """Refuse to go on unless all processes have equal `facts`. The error names the key."""
        first, *others = self.gather(facts)
        for rank, own in enumerate(others, 1):
            if differing := [key for key in first if own.get(key) != first[key]]:
                key = differing[0]
                raise GroupError(
                    f"The processes differ in their {key}: process 0 has {first[key]}, and "
                    f"process {rank} has {own.get(key)}. Give every process the same."
                )

    @contextmanager
    def agreed(self) -> Iterator[None]:
        """Raise in all processes an error that any has in the block, which must not `stack`."""
        try:
            yield
        except Exception as error:
            if self.size > 1 and not (isinstance(error, GroupError) or REPORTED in vars(error)):
                vars(error)[REPORTED] = True
                self._exchange(_Failure(str(error) or type(error).__name__))
            raise
        self.gather(None)

    def _exchange(self, value: Any) -> list[Any]:
        values = [value] * self.size
        if self.size > 1:
            with _collective() as group:
                dist.all_gather_object(values, value, group)
        return values


def launched() -> int:
    """How many processes work together, or will once they call `join`."""
    if _joined():
        return dist.get_world_size()
    return int(os.environ.get("WORLD_SIZE", 1)) if "RANK" in os.environ else 1


def join(device: torch.device | str) -> torch.device:
    """Join the processes that `torchrun` started, unless there is a process group already.

    Returns this process's device. With several processes, "cuda" gives each the GPU of its local
    rank.
    """
    several = launched() > 1
    device = parse_device(_own_gpu(device) if several else device)
    if several and device.type == "cuda":
        torch.cuda.set_device(device)  # before NCCL starts, since it takes the current one
    if several and not _joined():
        store, rank, size = next(dist.rendezvous("env://"))
        # The store outlives a restart, and still has the addresses of the processes before it.
        store = dist.PrefixStore(f"torchcfr/{os.getenv('TORCHELASTIC_RESTART_COUNT')}", store)
        backend = "nccl" if device.type == "cuda" else "gloo"
        dist.init_process_group(backend, store=store, rank=rank, world_size=size)
        atexit.register(_leave)
    return device


@contextmanager
def _collective() -> Iterator[Any]:
    """The group for one collective (None: the default). A lost process is a `GroupError`."""
    heartbeat = None
    try:
        heartbeat = _heartbeat(dist.group.WORLD)
        with heartbeat.watching() if heartbeat else nullcontext() as group:
            yield group
    except RuntimeError as error:
        cause = heartbeat.cause() if heartbeat else GONE
        raise GroupError(LOST.format(cause)) from error


@cache
def _heartbeat(default_group: object) -> Heartbeat | None:
    """A heartbeat for each default group; None on NCCL, which has a watchdog of its own."""
    return Heartbeat() if "gloo" in dist.get_backend_config() else None


def _own_gpu(device: torch.device | str) -> torch.device | str:
    """For "cuda" under `torchrun`, the GPU of this process's local rank; otherwise `device`."""
    if str(device) != "cuda" or "LOCAL_RANK" not in os.environ:
        return device
    rank, count = int(os.environ["LOCAL_RANK"]), torch.cuda.device_count()
    if 0 < count <= rank:
        raise InputError(
            f"The process of local rank {rank} needs a GPU of its own, and sees only {count}. "
            f"Lower --nproc-per-node to {count}, or, if each process sees another GPU, use "
            "device=cuda:0."
        )
    return f"cuda:{rank}"


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()


def _leave() -> None:
    if _joined():
        dist.destroy_process_group()
