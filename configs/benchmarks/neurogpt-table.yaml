# Neuro-GPT's main table (Cui et al. 2024), on moabb:BNCI2014_001, from its authors' weights.
# For a model of your own, give --models runs/pre,bendr,eegnet.
#   neurofm benchmark --config neurogpt-table --data shards/2a --out runs/neurogpt-table
models:
  - {checkpoint: "hf:wenhuic/Neuro-GPT", name: neurogpt}
  - bendr
  - eegnet
task: four-class
protocol: cross-subject
strategy: [linear, encoder, encoder-gpt]
scratch: true
keep_faults: true  # as published: no channel or trial is left out for its quality
