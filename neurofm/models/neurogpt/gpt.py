"""GPT-2 over tokens of EEG."""

import torch
from torch import Tensor, nn

from neurofm.models.neurogpt.config import NeuroGPTConfig


class TokenGPT(nn.Module):
    def __init__(self, config: NeuroGPTConfig) -> None:
        super().__init__()
        from transformers import GPT2Config, GPT2Model  # slow to import, and often not needed

        token_width, width, dropout = config.token_width, config.gpt_width, config.gpt_dropout
        self.mask_token = nn.Parameter(torch.randn(token_width))
        self.cls_token = nn.Parameter(torch.randn(token_width))
        self.embed = nn.Sequential(
            nn.Linear(token_width, width), nn.LayerNorm(width), nn.Dropout(dropout)
        )
        self.transformer = GPT2Model(
            GPT2Config(
                vocab_size=1,
                bos_token_id=None,
                eos_token_id=None,
                n_positions=config.gpt_positions,
                n_embd=width,
                n_layer=config.gpt_layers,
                n_head=config.gpt_heads,
                activation_function="gelu_pytorch_tanh",  # GPT-2's own, in one kernel
                resid_pdrop=dropout,
                embd_pdrop=dropout,
                attn_pdrop=dropout,
                use_cache=False,
            )
        )
        self.unembed = nn.Linear(width, token_width)
        self.pooler = nn.Linear(width, width)
        self.transformer.wte.requires_grad_(False)  # there are no words

    def predict(self, context: Tensor) -> Tensor:
        """For each of the tokens (batch, n, width), predict the next from it and those before.

        The paper runs a copy of the sequence for each prediction, ending in the mask token. No
        real token sees a mask, so the copies agree on all of them. One pass therefore holds the
        n real tokens and n masks: mask i takes position i + 1, and sees real tokens 0 to i and
        itself.
        """
        n = context.shape[1]
        index = torch.arange(2 * n, device=context.device)
        is_real = index < n
        positions = torch.where(is_real, index, index - n + 1)
        sees = (is_real & (positions < positions[:, None])) | (index == index[:, None])
        tokens = torch.cat([context, self.mask_token.expand_as(context)], dim=1)
        return self.unembed(self._run(tokens, positions, sees)[:, n:])

    def summarise(self, tokens: Tensor) -> Tensor:
        """Pool tokens (batch, n, width) into (batch, GPT width), through a CLS token after them."""
        tokens = torch.cat([tokens, self.cls_token.expand_as(tokens[:, :1])], dim=1)
        positions = torch.arange(tokens.shape[1], device=tokens.device)
        hidden = self._run(tokens, positions, positions <= positions[:, None])
        return torch.tanh(self.pooler(hidden[:, -1]))

    def _run(self, tokens: Tensor, positions: Tensor, sees: Tensor) -> Tensor:
        """`sees[i, j]` says whether token i attends to token j."""
        embedded = self.embed(tokens)
        bias = torch.where(sees, 0, -torch.inf).to(embedded.dtype)
        return self.transformer(
            inputs_embeds=embedded, position_ids=positions[None], attention_mask=bias[None, None]
        ).last_hidden_state
