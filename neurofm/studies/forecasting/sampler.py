"""Sampling many paths from T5.

transformers gives each path its own copy of the encoder's keys and values, and grows its cache by
copying. Here a series's paths are the queries of one attention, and the cache is made once.
"""

from typing import Any, NamedTuple

import torch
from einops import rearrange
from torch import Tensor
from torch.nn import functional

from neurofm.models.networks.bfm import BFM, EOS, PAD

MOST_BYTES = 2**28


class _Layer(NamedTuple):
    """A decoder block's matrices as (out, in), with each norm's gain folded into the next."""

    qkv: Tensor
    own_out: Tensor
    query: Tensor
    keys_values: Tensor
    cross_out: Tensor
    expand: Tensor
    contract: Tensor


class Sampler:
    """Samples forecasts from a BFM, for as many series at a time as fit in `most_bytes`."""

    def __init__(self, model: BFM, most_bytes: int = MOST_BYTES) -> None:
        self.model, self.config, self.most_bytes = model.eval(), model.config, most_bytes
        decoder = model.t5.decoder
        with torch.no_grad():
            self._layers = [_folded(*block.layer) for block in decoder.block]
            gain = decoder.final_layer_norm.weight * self.config.width**-0.5
            self._unembed = model.t5.lm_head.weight * gain
            attention = decoder.block[0].layer[0].SelfAttention
            self._bias = attention.compute_bias(self.config.horizon, self.config.horizon)[0]

    @torch.inference_mode()
    def sample(self, contexts: Tensor, horizon: int, seed: int = 0) -> Tensor:
        """Paths (series, path, step) that follow `contexts` (series, time), where NaN is padding.

        Past the model's horizon each path goes on from its own past, and so stays a trajectory.
        """
        config = self.config
        random = torch.Generator(self._bias.device).manual_seed(seed)
        past = contexts[:, -config.context :].to(self._bias)
        parts = [self._paths(past, min(horizon, config.horizon), config.n_paths, random)]
        past = past.repeat_interleave(config.n_paths, dim=0)
        for done in range(config.horizon, horizon, config.horizon):
            past = torch.cat([past, parts[-1].flatten(0, 1)], dim=1)[:, -config.context :]
            more = self._paths(past, min(horizon - done, config.horizon), 1, random)
            parts.append(more.view(len(contexts), config.n_paths, -1))
        return torch.cat(parts, dim=2).cpu()

    def _paths(
        self, contexts: Tensor, n_steps: int, n_paths: int, random: torch.Generator
    ) -> Tensor:
        config, tokenizer = self.config, self.model.tokenizer
        cached = contexts.shape[1] + 1 + n_paths * n_steps
        floats = 2 * config.decoder_layers * config.heads * config.head_width * cached
        size = max(1, self.most_bytes // (4 * (floats + 4 * n_paths * config.n_tokens)))
        scale = tokenizer.scale(contexts)
        # Drawn now, so that the paths do not depend on how the series are batched.
        uniforms = torch.rand(
            len(contexts), n_paths, n_steps, generator=random, device=scale.device
        )
        batches = zip(
            tokenizer.encode(contexts, scale).split(size), uniforms.split(size), strict=True
        )
        ids = torch.cat([self._decode(*batch) for batch in batches])
        return tokenizer.decode(ids, scale[:, None])

    def _decode(self, ids: Tensor, uniforms: Tensor) -> Tensor:
        n_series, n_paths, n_steps = uniforms.shape
        config, real = self.config, ids != PAD
        memory, padding = self._memory(ids), None if real.all() else real[:, None, None]
        shape = len(self._layers), 2, n_series * n_paths, config.heads, n_steps, config.head_width
        cache = uniforms.new_empty(shape)
        drawn = ids.new_full((n_series * n_paths, 1 + n_steps), PAD)
        for step in range(n_steps):
            x = self.model.t5.shared(drawn[:, step])
            for layer, own, (keys, values) in zip(self._layers, cache, memory, strict=True):
                x += _linear(
                    self._attend_own(_linear(_norm(x), layer.qkv), own, step), layer.own_out
                )
                queries = _linear(_norm(x), layer.query).view(n_series, n_paths, config.heads, -1)
                mixed = functional.scaled_dot_product_attention(
                    queries.transpose(1, 2), keys, values, padding, scale=1
                )
                x += _linear(mixed.transpose(1, 2).reshape(len(x), -1), layer.cross_out)
                x += _linear(_linear(_norm(x), layer.expand).relu_(), layer.contract)
            drawn[:, step + 1] = self._draw(
                _linear(_norm(x), self._unembed), uniforms[..., step].reshape(-1, 1)
            )
        return drawn[:, 1:].view(uniforms.shape)

    def _memory(self, ids: Tensor) -> Tensor:
        """Each layer's keys and values of the context, as (layer, 2, series, head, time, width)."""
        config, encoder = self.config, self.model.t5.encoder
        shape = len(self._layers), 2, len(ids), config.heads, ids.shape[1], config.head_width
        memory = self._bias.new_empty(shape)
        size = max(1, (1024 if ids.is_cpu else 8192) // ids.shape[1])  # to stay in the cache
        for at in range(0, len(ids), size):
            part = ids[at : at + size]
            encoded = encoder(part, part != PAD).last_hidden_state
            for layer, place in zip(self._layers, memory, strict=True):
                place[:, at : at + size] = rearrange(
                    _linear(encoded, layer.keys_values),
                    "n t (kv h d) -> kv n h t d",
                    kv=2,
                    h=config.heads,
                )
        return memory

    def _attend_own(self, qkv: Tensor, cache: Tensor, step: int) -> Tensor:
        parts = qkv.view(len(qkv), 3, self.config.heads, -1).transpose(0, 1)
        cache[:, :, :, step] = parts[1:]
        keys, values = cache[0, :, :, : step + 1], cache[1].flatten(0, 2)
        scores = (parts[0, :, :, None] @ keys.mT)[:, :, 0] + self._bias[:, step, : step + 1]
        # A weighted sum of rows, which is five times as fast as so many tiny matrix products.
        rows = torch.arange(len(values), device=values.device).view(-1, cache.shape[3])
        mixed = functional.embedding_bag(
            rows[:, : step + 1],
            values,
            mode="sum",
            per_sample_weights=scores.softmax(2).flatten(0, 1),
        )
        return mixed.reshape(len(qkv), -1)

    def _draw(self, logits: Tensor, uniforms: Tensor) -> Tensor:
        """By the inverse of the cumulative distribution, which takes one random number a path."""
        logits[:, EOS] = -torch.inf
        ids = None
        if self.config.top_k:
            logits, ids = logits.topk(min(self.config.top_k, logits.shape[1]))
        cumulative = logits.div_(self.config.temperature).softmax(1).cumsum_(1)
        place = torch.searchsorted(cumulative, uniforms * cumulative[:, -1:])
        return (place if ids is None else ids.gather(1, place))[:, 0]


def _linear(x: Tensor, weight: Tensor) -> Tensor:
    """On a CPU, as a convolution: oneDNN runs those, and on AMD's it is far faster than MKL."""
    if not x.is_cpu:
        return functional.linear(x, weight)
    image = x.reshape(1, -1, 1, x.shape[-1]).permute(0, 3, 1, 2)
    mapped = functional.conv2d(image, weight[..., None, None])
    return mapped.permute(0, 2, 3, 1).reshape(*x.shape[:-1], -1)


def _norm(x: Tensor) -> Tensor:
    return functional.rms_norm(x, x.shape[-1:], eps=1e-6)


def _folded(own: Any, cross: Any, dense: Any) -> _Layer:
    mine, theirs, feed = own.SelfAttention, cross.EncDecAttention, dense.DenseReluDense
    matrices = (
        torch.cat([mine.q.weight, mine.k.weight, mine.v.weight]) * own.layer_norm.weight,
        mine.o.weight,
        theirs.q.weight * cross.layer_norm.weight,
        torch.cat([theirs.k.weight, theirs.v.weight]),
        theirs.o.weight,
        feed.wi.weight * dense.layer_norm.weight,
        feed.wo.weight,
    )
    return _Layer(*(each.detach() for each in matrices))
