# A BFM that learns on a CPU to forecast 64 samples from 512, as `forecast` scores it. Deciles from
# 20 paths are noisy, so it draws more.
base: bfm-nano
network: {context: 512, horizon: 64, layers: 1, heads: 4, head_width: 16, n_paths: 100}
pretraining: {steps: 8000, batch_size: 16, lr: 4e-3}
