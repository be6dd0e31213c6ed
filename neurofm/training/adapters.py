"""LoRA: low-rank adapters beside a frozen backbone's layers."""

import re
from contextlib import ExitStack, suppress

import torch
from torch import nn

from neurofm.data.order import key
from neurofm.errors import InputError
from neurofm.models.building import example_batch
from neurofm.models.model import Model
from neurofm.signal.trial_info import TrialInfo


def add_adapters(network: Model, info: TrialInfo, rank: int) -> None:
    """Give each dense layer, convolution and attention that the body runs a LoRA adapter."""
    from peft import LoraConfig, inject_adapter_in_model

    body, ran = set(network.body_names()), dict[str, nn.Module]()
    kinds = nn.Linear, nn.Conv1d, nn.Conv2d, nn.MultiheadAttention
    with ExitStack() as hooks, torch.no_grad():
        for name, layer in network.eval().named_modules():
            own = f"{name}.weight" in body or f"{name}.in_proj_weight" in body
            if own and isinstance(layer, kinds) and getattr(layer, "groups", 1) == 1:
                hooks.enter_context(
                    layer.register_forward_hook(lambda m, *_, n=name: ran.update({n: m}))
                )
        with suppress(RuntimeError):  # as for an SPD network, which takes no signals
            network(example_batch(info).to(next(network.parameters()).device))
    if not ran:
        raise InputError("lora needs dense layers or convolutions. Use the strategy encoder.")
    trainable = [weight for weight in network.parameters() if weight.requires_grad]
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(key(info.seed, "adapters"))
        # With alpha equal to the rank, an adapter adds its two matrices' plain product.
        targets = "|".join(map(re.escape, ran))
        inject_adapter_in_model(
            LoraConfig(r=rank, lora_alpha=rank, target_modules=targets), network
        )
    for weight in trainable:
        weight.requires_grad_(True)
    for layer in network.modules():
        if isinstance(layer, nn.TransformerEncoderLayer):  # its fast path would skip the adapters
            layer.activation_relu_or_gelu = 0
