# A forecaster with patches in and deciles out, which corrects an autoregression. It trains on a CPU.
network: {type: bfm-patch, width: 64, n_layers: 3, n_heads: 4}
recipe: bfm
pretraining:
  objective: forecast-deciles
  steps: 3000
  batch_size: 128
  lr: 2e-3
  weight_decay: 0.01
  warmup: 0.03
  val_windows: 1024
finetuning: {strategy: frozen-lr, steps: 1000, batch_size: 8, lr: 1e-4}
