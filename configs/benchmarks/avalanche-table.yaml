# Avalanches against CSP (Corsi et al. 2024), on sensors or on source regions.
# `neurofm avalanches` adds the analysis of the edges.
#   neurofm benchmark --config avalanche-table --data shards/mine --out runs/avalanche-table
models:
  - atm-svm
  - {base: csp-svm, pipeline: {csp: {n_filters: 8}}}
task: {paradigm: motor-imagery, name: imagery-rest, classes: {rest: rest, right_hand: right_hand}, band: [3, 40]}
protocol: random-splits-shuffled:50
keep_faults: true  # as published: no channel or trial is left out for its quality
