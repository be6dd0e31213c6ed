# Neuro-GPT at the size of the paper (Cui et al. 2024). Lengths count samples at 250 Hz.
network:
  type: neurogpt
  n_chunks: 32
  chunk_samples: 500
  overlap: 0.1
  encoder_width: 40
  encoder_layers: 6
  encoder_heads: 10
  gpt_width: 1024
  gpt_layers: 6
  gpt_heads: 16
recipe: neurogpt
pretraining:
  steps: 80000
  batch_size: 32
  lr: 1e-4
finetuning:
  strategy: encoder
  steps: 10000
  batch_size: 32
  lr: 1e-4
