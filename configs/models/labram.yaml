# LaBraM (Jiang et al. 2024) with its published weights, through braindecode.
base: cbramod
network:
  name: Labram
  weights: "hf:braindecode/labram-pretrained"
  options: {use_mean_pooling: true}  # no loss of its pretraining reaches the CLS token
  most_patches: 15
  old_names: true
recipe: {band: [0.1, 75]}
finetuning: {lr: 5e-4, warmup: 0.1, layer_decay: 0.65}
