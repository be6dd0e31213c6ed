# EEG-SimpleConv with a subject's first session: fine-tuned on it afterwards, or trained on it
# together with the others (MDL).
#   neurofm benchmark --config simpleconv-mdl --data shards/2a --out runs/simpleconv-mdl
models: [simpleconv-cross]
task: four-class
protocol: cross-subject
target_data: both
transfer: [finetune, together]
seeds: 5
keep_faults: true  # as published: no channel or trial is left out for its quality
