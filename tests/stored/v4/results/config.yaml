# neurofm wrote this in "results"
models:
- name: mdm
  recipe:
    channels: null
    fill: head-model
    reference: null
    eog: false
    notch: false
    band: null
    bank: null
    filter: iir
    sfreq: null
    steps: []
    detrend: false
    zscore: false
    scale: 1.0
    clip: null
  bands: task
  paradigms: []
  alignment: {method: null, zscore: false, covariances: false, batch_norm: false}
  stopping: {margin: null, earliest: 0.5}
  equal_priors: true
  pipeline:
    covariance: {estimator: oas, order: 1, lag: 1, per_band: false, limit: false}
    mdm: {}
- name: ts-svm
  recipe:
    channels: null
    fill: head-model
    reference: null
    eog: false
    notch: false
    band: null
    bank: null
    filter: iir
    sfreq: null
    steps: []
    detrend: false
    zscore: false
    scale: 1.0
    clip: null
  bands: task
  paradigms: []
  alignment: {method: null, zscore: false, covariances: false, batch_norm: false}
  stopping: {margin: null, earliest: 0.5}
  equal_priors: true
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
  default: null
  target: null
  regression: false
  window: null
  band: null
  only: null
  frame_rate: 60.0
  frame_window: [0.0, 0.25]
protocol: [cross-subject]
strategy: null
scratch: false
tune_scratch: false
pretrain: false
target_data: [none]
calibration: null
transfer: [together]
trials_per_class: []
train_subjects: []
test_subjects: null
val_subjects: null
subjects: null
split: null
allow_seen: false
seeds: 1
fold_seed: 42
no_controls: false
out: results
energy: null
