# EEG-SimpleConv's ablation: one ingredient less in each row. Online is `none`.
#   neurofm benchmark --config simpleconv-ablation --data shards/2a --out runs/simpleconv-ablation
models:
  - simpleconv-cross-head
  - {base: simpleconv-cross-head, name: no-batch-norm-statistics, alignment: {batch_norm: false}}
  - {base: simpleconv-cross-head, name: no-alignment, alignment: {method: null}}
  - {base: simpleconv-cross-head, name: no-session-zscore, alignment: {zscore: false}}
  - {base: simpleconv-cross-head, name: no-mixup, finetuning: {mixup: false}}
  - {base: simpleconv-cross-head, name: no-subject-head, finetuning: {subject_weight: 0}}
  - {base: simpleconv-cross-head, name: with-eog, recipe: {eog: true}}
  - base: simpleconv-cross-head
    name: nothing
    alignment: {method: null, zscore: false, batch_norm: false}
    finetuning: {mixup: false, subject_weight: 0}
task: four-class
protocol: cross-subject
target_data: [unlabelled, none]
seeds: 5
keep_faults: true  # as published: no channel or trial is left out for its quality
