# The ablations of Cui et al. 2024, one change at a time. Put in your own folders, then:
#   wandb sweep configs/sweeps/neurogpt-ablations.yaml
#   wandb agent ENTITY/PROJECT/SWEEP_ID
program: scripts/sweep
method: grid
metric:
  name: probe_score  # the losses of different settings cannot be compared
  goal: maximize
parameters:
  change:
    values:
      - network.n_chunks=32  # the paper's own choice
      - network.n_chunks=16
      - network.n_chunks=8
      - network.n_chunks=4
      - network.chunk_samples=250
      - network.chunk_samples=1000
      - network.overlap=0.5
      - network.gpt_width=768
      - network.encoder_layers=4
      - network.encoder_layers=2
      - network.gpt_layers=8
      - network.gpt_layers=10
command:
  - ${program}
  - pretrain
  - --config=neurogpt
  - --data=shards/tueg
  # Not the data set of the paper's table: a choice made on its labels would flatter those scores.
  - --probe-data=shards/eegmmidb
  - --probe-task=left-right
  - ${args}
