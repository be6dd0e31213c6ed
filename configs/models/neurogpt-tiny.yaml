# Neuro-GPT, small enough to train on two cores. Its settings were chosen on simulated data.
base: neurogpt
network:
  n_chunks: 8
  encoder_width: 16
  encoder_layers: 2
  encoder_heads: 4
  gpt_width: 128
  gpt_layers: 2
  gpt_heads: 4
pretraining:
  steps: 600
  batch_size: 16
  lr: 1e-3
finetuning:
  steps: 600
  lr: 1e-3
