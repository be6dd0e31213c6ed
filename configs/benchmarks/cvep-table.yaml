# Burst c-VEP (Velut et al. 2024), on moabb:CastillosBurstVEP100: one subject (first-trials), domain
# generalisation (unlabelled) and domain adaptation (both).
#   neurofm benchmark --config cvep-table --data shards/burst --out runs/cvep-table
models:
  - {base: spdnet, finetuning: &epochs {epochs: 20, steps: 1000000}}
  - {base: spdbnnet, finetuning: *epochs}
  - {base: cvep-cnn, finetuning: *epochs}
  - cvep-lda
recipe: {reference: average}
stopping: {margin: 3}
task: cvep
protocol: [first-trials:32, cross-subject]
target_data: [unlabelled, both]
calibration: 16
seeds: 10
keep_faults: true  # as published: no channel or trial is left out for its quality
