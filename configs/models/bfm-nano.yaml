# A BFM that learns to forecast in minutes on a CPU. It is smaller than any of Chronos's. Its
# settings were chosen on validation subjects.
base: bfm-tiny
network:
  width: 64
  ff_width: 256
  layers: 2
  decoder_layers: 2
  heads: 8
  head_width: 8
  dropout: 0
  context: 64
  horizon: 16
  n_tokens: 512
  head_start: true
pretraining: {steps: 6000, batch_size: 32, lr: 5e-3, warmup: 0.02, val_windows: 256}
