# EEG-SimpleConv's main table, across subjects and fine-tuned. Offline is `unlabelled` and `both`.
# For its larger data sets, give --protocol cross-subject:10.
#   neurofm benchmark --config simpleconv-table-cross --data shards/2a --out runs/cross
models: [simpleconv-cross, eegnet, eegtcnet, eegitnet, eeginception, tidnet]
task: four-class
protocol: cross-subject
target_data: [unlabelled, none, both, labelled]
transfer: finetune
seeds: 5
keep_faults: true  # as published: no channel or trial is left out for its quality
