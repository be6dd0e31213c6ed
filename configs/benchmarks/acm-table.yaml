# The augmented covariance paper (Carrara and Papadopoulo 2024), with its own band and grids.
# Its other tables have --task.base right-feet or four-class.
#   neurofm benchmark --config acm-table --data shards/2a --out runs/acm-table
models:
  - {base: acm-ts-svm, pipeline: &sample {covariance: {estimator: sample}}}
  - {base: acm-mdm, pipeline: *sample}
  - {base: acm-ts-svm-mdop, pipeline: &mdop {mdop: {estimator: sample}}}
  - {base: acm-mdm-mdop, pipeline: *mdop}
  - {base: csp-lda, pipeline: {<<: *sample, csp: {n_filters: [1, 2, 3, 4, 5, 6, 7, 8]}}}
  - {base: ts-el, pipeline: {<<: *sample, logistic: {l1_ratio: [0.15, 0.3, 0.45, 0.6, 0.75]}}}
  - {base: ts-svm, pipeline: *sample}
  - {base: mdm, pipeline: *sample}
  - {base: fgmdm, pipeline: *sample}
  - eegnet
  - deepconvnet
  - shallowconvnet
task: {base: left-right, name: left-right, band: [8, 35]}
protocol: [within-session-shuffled, cross-session]
keep_faults: true  # as published: no channel or trial is left out for its quality
