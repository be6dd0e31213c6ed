# EEG-SimpleConv's main table (El Ouahidi et al. 2024), within subjects. Offline is `unlabelled`,
# and online `none`.
#   neurofm benchmark --config simpleconv-table-within --data shards/2a --out runs/within
models: [simpleconv-within, csp-lda, fbcsp-lda, ts-lda, eegnet, eegtcnet, eegitnet, eeginception, eegconformer]
task: four-class
protocol: first-sessions
target_data: [unlabelled, none]
seeds: 5
keep_faults: true  # as published: no channel or trial is left out for its quality
