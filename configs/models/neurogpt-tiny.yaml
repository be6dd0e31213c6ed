# Neuro-GPT, small enough to train on two cores. Its settings were chosen on simulated data.
base: neurogpt
network:
  n_chunks: 8
  encoder_width: 16
  encoder_layers: 2
  encoder_heads: 4
  encoder_dropout: 0.1
  # A longer pool than the paper's leaves fewer slow waves to learn a few hundred trials by heart.
  pool_samples: 250
  pool_stride: 75
  gpt_width: 128
  gpt_layers: 2
  gpt_heads: 4
  head_widths: [32]
pretraining:
  steps: 1000
  batch_size: 16
  lr: 1e-3
  val_every: 100
finetuning:
  steps: 1000
  lr: 3e-3
  val_every: 50
