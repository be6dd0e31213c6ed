# LaBraM (Jiang et al. 2024) with its published weights, through braindecode.
network: {type: braindecode, name: Labram, weights: "hf:braindecode/labram-pretrained", patch_samples: 200}
recipe: {notch: true, band: [0.1, 75], filter: iir, sfreq: 200, scale: 0.01}
finetuning:
  epochs: 50
  steps: 100000
  batch_size: 64
  lr: 5e-4
  weight_decay: 0.05
  warmup: 0.1
  decay: cosine
  layer_decay: 0.65
  label_smoothing: 0.1
