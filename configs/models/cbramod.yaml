# CBraMod (Wang et al. 2025) with its published weights, through braindecode.
# It does not know which electrode is which, so keep the channels in one order.
network: {type: braindecode, name: CBraMod, weights: "hf:braindecode/cbramod-pretrained", patch_samples: 200}
recipe: {notch: true, band: [0.3, 75], filter: iir, sfreq: 200, scale: 0.01}
finetuning:
  epochs: 50
  steps: 100000
  batch_size: 64
  lr: 1e-4
  weight_decay: 0.05
  warmup: 0
  decay: cosine
  label_smoothing: 0.1
