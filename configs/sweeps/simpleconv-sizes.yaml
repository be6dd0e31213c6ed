# EEG-SimpleConv's sizes, each trained with some subjects held out. Put in your own folder, then:
#   wandb sweep configs/sweeps/simpleconv-sizes.yaml
#   wandb agent ENTITY/PROJECT/SWEEP_ID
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
  # Choose on people whom you will not score the model on.
  - --data=shards/eegmmidb
  - --task=left-right
  - --subjects=S001,S002,S003,S004,S005,S006,S007,S008,S009,S010
  - --val-subjects=S009,S010
  - ${args}
