models:
- name: mdm
  recipe: {channels: null, fill: head-model, reference: null, eog: false, notch: false, band: null, bank: null,
    filter: iir, sfreq: null, detrend: false, zscore: false}
  bands: task
  paradigms: []
  alignment: {method: null, zscore: false, covariances: false, batch_norm: false}
  stopping: {margin: null, earliest: 0.5}
  pipeline:
    covariance: {estimator: oas, order: 1, lag: 1, per_band: false, limit: false}
    mdm: {}
- name: ts-svm
  recipe: {channels: null, fill: head-model, reference: null, eog: false, notch: false, band: null, bank: null,
    filter: iir, sfreq: null, detrend: false, zscore: false}
  bands: task
  paradigms: []
  alignment: {method: null, zscore: false, covariances: false, batch_norm: false}
  stopping: {margin: null, earliest: 0.5}
  pipeline:
    covariance: {estimator: oas, order: 1, lag: 1, per_band: false, limit: false}
    tangent: {}
    svm:
      C: [0.5, 1.0, 1.5]
      kernel: [rbf, linear]
data: [shards]
task:
  name: left-right
  paradigm: motor-imagery
  classes:
    left_hand: [left_hand]
    right_hand: [right_hand]
  window: null
  band: null
  frame_rate: 60.0
  frame_window: [0.0, 0.25]
out: results
protocol: [cross-subject]
strategy: null
scratch: false
pretrain: false
target_data: [none]
calibration: null
transfer: [together]
energy: null
trials_per_class: []
train_subjects: []
test_subjects: null
subjects: null
split: null
allow_seen: false
seeds: 1
fold_seed: 42
