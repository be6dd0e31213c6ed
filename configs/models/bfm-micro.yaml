# bfm-nano at the context and the horizon that `forecast` scores. It trains in half an hour on one core.
base: bfm-nano
network:
  layers: 1  # the encoder's attention over the context is most of the cost
  context: 512
  horizon: 64
  n_paths: 100  # deciles from 20 paths would add about 5% to the CRPS
pretraining: {steps: 3000, batch_size: 16}
