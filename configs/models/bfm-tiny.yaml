# BFM on Chronos-T5 tiny, with 8 million parameters. Its batch suits two cores; the paper's is 2,048.
network:
  type: bfm
  width: 256
  ff_width: 1024
  layers: 4
  decoder_layers: 4
  heads: 4
  context: 512
  horizon: 64
recipe: bfm
pretraining: {objective: forecast, steps: 2000, batch_size: 8, lr: 1e-3, weight_decay: 0, warmup: 0, val_windows: 64}
finetuning: {strategy: frozen-lr, steps: 1000, batch_size: 8, lr: 1e-4}
