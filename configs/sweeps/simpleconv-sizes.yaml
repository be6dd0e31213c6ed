# EEG-SimpleConv's sizes, each trained with some subjects held out. Put in your own folder, then:
#   wandb sweep configs/sweeps/simpleconv-sizes.yaml
#   wandb agent SWEEP_ID
program: scripts/sweep
method: random
metric:
  name: val_accuracy
  goal: maximize
parameters:
  network.width: {min: 16, max: 160}
  network.n_blocks: {values: [1, 2, 3, 4]}
  network.kernel_samples: {min: 5, max: 15}
  recipe.sfreq: {values: [70, 80, 95]}
command:
  - ${program}
  - finetune
  - --model=simpleconv
  - --data=shards/bnci2014-001
  - --task=four-class
  - --val-subjects=8,9
  - ${args}
