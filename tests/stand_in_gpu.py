"""What stands in for a GPU: fake CUDA tensors, and a count of the times that a step would wait."""

import copy
from collections import Counter
from contextlib import contextmanager
from functools import cache
from unittest import mock

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves


@contextmanager
def fake_cuda(module):
    """Gives a copy of a module on a GPU whose tensors have no values.

    An operation fails if it mixes the devices or the types that a GPU would refuse, or reads a
    value. Tensors that are made on the host stay real, as a step's random sizes are drawn there.
    """
    mode = FakeTensorMode(allow_non_fake_inputs=True)
    twins = {}
    with mode:
        for each in (*module.buffers(), *module.parameters()):
            twin = torch.empty_strided(each.shape, each.stride(), dtype=each.dtype, device="cuda")
            is_weight = isinstance(each, nn.Parameter)
            twins[id(each)] = nn.Parameter(twin, each.requires_grad) if is_weight else twin
    twin = copy.deepcopy(module, twins)
    with (
        # Each fake operation asks this, and looking for a driver takes longer than the operation.
        mock.patch("torch.cuda.is_available", cache(torch.cuda.is_available)),
        mock.patch("torch.autograd.grad", gradients),
        mock.patch("torch.cuda.amp.common.amp_definitely_not_available", return_value=False),
        mock.patch("torch.cuda.is_bf16_supported", return_value=True),
        _FakeOnCuda(mode),
    ):
        yield twin


def assert_runs_on_fake_cuda(module, batch):
    """A training step, forward in bfloat16 and backward."""
    with fake_cuda(module.train()) as twin:
        batch = twin.transfer_batch_to_device(batch, torch.device("cuda"), 0)
        with torch.autocast("cuda", torch.bfloat16):
            loss = twin.training_step(batch, 0)["loss"]
        weights = [each for each in twin.parameters() if each.requires_grad]
        slopes = [each for each in gradients(loss, weights) if each is not None]
    assert loss.is_cuda
    assert len(slopes) > len(weights) / 2
    assert all(each.is_cuda for each in slopes)


class _FakeOnCuda(TorchFunctionMode):
    """Runs whatever names a GPU, or takes a tensor on one, in the fake mode."""

    def __init__(self, mode):
        super().__init__()
        self.mode = mode

    def __torch_function__(self, function, _, args=(), kwargs=None):
        if not any(map(_is_cuda, tree_leaves((args, kwargs)))):
            return function(*args, **(kwargs or {}))
        with self.mode:
            return function(*args, **(kwargs or {}))


def _is_cuda(value):
    if isinstance(value, Tensor):
        return value.is_cuda
    return isinstance(value, torch.device | str) and str(value).startswith("cuda")


def gradients(loss, inputs):
    """`torch.autograd.grad`, node by node. PyTorch's own engine would start the GPU's driver."""
    inputs = [inputs] if isinstance(inputs, Tensor) else list(inputs)
    waiting, unseen = Counter(), [loss.grad_fn]
    while unseen:
        for node, _ in unseen.pop().next_functions:
            waiting[node] += 1
            if node is not None and waiting[node] == 1:
                unseen.append(node)

    arrived, ready, found = {loss.grad_fn: {0: torch.ones_like(loss)}}, [loss.grad_fn], {}
    while ready:
        given = arrived.pop(node := ready.pop(), {})
        if hasattr(node, "variable"):
            found[id(node.variable)] = given.get(0)
            continue
        for (earlier, place), slope in zip(node.next_functions, _slopes(node, given), strict=False):
            if earlier is None:
                continue
            if slope is not None:
                wanted, own = earlier._input_metadata[place], arrived.setdefault(earlier, {})
                slope = slope.sum_to_size(wanted.shape).to(wanted.dtype)
                own[place] = own[place] + slope if place in own else slope
            waiting[earlier] -= 1
            if not waiting[earlier]:
                ready.append(earlier)
    return [found.get(id(each)) for each in inputs]


@torch.no_grad()
def _slopes(node, given):
    if not given:
        return [None] * len(node.next_functions)
    call = getattr(node, "apply", node)  # a Function that is written in Python has that
    with next(iter(given.values())).fake_mode:
        slopes = call(*(given.get(place) for place in range(len(node._input_metadata))))
    return slopes if isinstance(slopes, tuple) else (slopes,)


class Waits(TorchFunctionMode):
    """Counts, on a CPU, the calls at which a GPU's host would stop until the GPU has caught up.

    A tensor counts as on the device if it is marked so, is copied to a device, or is made from one
    that is. A wait is a read of such a tensor, or a copy to the device that blocks.
    """

    READS = frozenset(
        "item tolist numpy cpu nonzero unique masked_select equal allclose linalg_eigh "  # noqa: SIM905
        "__bool__ __int__ __float__ __index__ __array__".split()
    )

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    @staticmethod
    def mark(*tensors):
        for each in tree_leaves(tensors):
            if isinstance(each, Tensor):
                each.is_on_stand_in = True

    def __torch_function__(self, function, _, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        given = tree_leaves((args, kwargs))
        marked = [each for each in given if getattr(each, "is_on_stand_in", False)]
        result = function(*args, **kwargs)
        names_device = any(isinstance(each, torch.device) for each in given)
        if name in ("to", "tensor") and names_device and not marked:
            result = result.clone()
            self.counts["copy that blocks"] += not kwargs.get("non_blocking")
        elif marked and (name in self.READS or name == "new_tensor"):
            self.counts[name] += 1
            return result
        elif name == "__getitem__" and any(
            e.dtype == torch.bool and e is not args[0] for e in marked
        ):
            self.counts["index by a mask"] += 1
        if marked or names_device:
            self.mark(result)
        return result
