"""Neuro-GPT as the paper describes it, for the fast form to be tested and timed against.

It runs a `NeuroGPT`'s own weights through two convolutions and a copy of the sequence for each
masked token.
"""

import math

import torch
from torch.nn import functional

from neurofm.objectives.next_token import Prediction


def literal_block(block, x):
    n, length, width = x.shape
    q, k, v = (
        part.view(n, length, block.n_heads, -1).transpose(1, 2)
        for part in block.qkv(block.attention_norm(x)).chunk(3, dim=2)
    )
    attention = block.dropout(torch.softmax(q @ k.transpose(2, 3) / math.sqrt(width), dim=3))
    x = x + block.dropout(block.projection((attention @ v).transpose(1, 2).reshape(x.shape)))
    hidden = block.dropout(functional.gelu(block.expand(block.feed_forward_norm(x))))
    return x + block.dropout(block.contract(hidden))


def literal_encoder(encoder, chunks):
    """Map (n, channel, time) to (n, token width), with torch's own batch norm."""
    x = encoder.convolution.spatial(encoder.convolution.temporal(chunks[:, None]))[:, :, 0]
    x = encoder.dropout(encoder.pool(functional.elu(torch.nn.BatchNorm1d.forward(encoder.norm, x))))
    x = encoder.projection(x.transpose(1, 2))
    for block in encoder.blocks:
        x = literal_block(block, x)
    return x.flatten(1)


def literal_forward(network, windows, lengths):
    config, gpt = network.config, network.gpt
    starts = [i * config.hop for i in range(config.n_chunks)]
    chunks = torch.stack([windows[..., at : at + config.chunk_samples] for at in starts], dim=1)
    valid = lengths.new_tensor(starts) + config.chunk_samples <= lengths[:, None]
    tokens = windows.new_zeros(*valid.shape, config.token_width)
    tokens[valid] = literal_encoder(network.encoder, chunks[valid])

    copies, attended = [], []
    for i in range(1, config.n_chunks):
        copy = tokens.clone()
        copy[:, i], copy[:, i + 1 :] = gpt.mask_token, 0
        copies.append(copy)
        attended.append(valid & (torch.arange(config.n_chunks, device=valid.device) <= i))
    hidden = gpt.transformer(
        inputs_embeds=gpt.embed(torch.cat(copies)), attention_mask=torch.cat(attended).long()
    ).last_hidden_state
    outputs = gpt.unembed(hidden).unflatten(0, (len(copies), -1))
    predicted = torch.stack([output[:, i] for i, output in enumerate(outputs, start=1)], dim=1)
    return Prediction(predicted, tokens.detach(), valid[:, 1:])


def literal_loss(prediction):
    """The paper's equation 2, with the mean for its sum over a token."""
    windows = zip(prediction.predicted, prediction.target(), prediction.valid, strict=True)
    return torch.stack([functional.mse_loss(a[real], b[real]) for a, b, real in windows]).mean()
