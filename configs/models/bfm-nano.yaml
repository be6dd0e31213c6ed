# A BFM that learns to forecast in minutes on two cores. It is smaller than any of Chronos's.
base: bfm-tiny
network:
  width: 64
  ff_width: 256
  layers: 2
  decoder_layers: 2
  head_width: 16
  dropout: 0
  context: 128
  smooth_start: true
pretraining: {steps: 6000, batch_size: 16, lr: 5e-3, warmup: 0.02, val_windows: 256}
