# neurofm wrote this in "unfinished"
model:
  name: simpleconv
  recipe:
    channels: [C3, Cz, C4]
    fill: head-model
    reference: null
    eog: false
    notch: false
    band: [0.5, null]
    bank: null
    filter: iir
    sfreq: 80.0
    detrend: false
    zscore: false
    scale: 1.0
    clip: null
  bands: null
  paradigms: []
  alignment: {method: euclidean, zscore: true, covariances: false, batch_norm: true}
  stopping: {margin: null, earliest: 0.5}
  network: {type: simpleconv, width: 4, n_blocks: 2, kernel_samples: 8}
  pretraining:
    steps: 80000
    batch_size: 32
    lr: 0.0001
    weight_decay: 0.1
    warmup: 0.01
    decay: linear
    clip: 1.0
    freeze_batch_norm: false
    val_every: 500
    transforms: []
    objective: next-token
    options: {}
    label_weight: 1.0
    time_split: null
    val_share: 0.05
    val_windows: 128
  finetuning:
    steps: 4
    batch_size: 32
    lr: 0.001
    weight_decay: 0.0
    warmup: 0.0
    decay: step
    clip: null
    freeze_batch_norm: false
    val_every: 1
    transforms: []
    strategy: encoder
    pooling: null
    head: null
    lora_rank: 8
    saved_strategy: null
    layer_decay: 1.0
    label_smoothing: 0.0
    epochs: null
    backbone_lr_factor: 1.0
    known_task_lr_factor: 1.0
    class_weights: false
    mixup: true
    subject_weight: 0.2
    patience: 9
    search: null
    val_share: 0.2
    tune_epochs: 60
    tune_lr_factor: 0.1
data: [shards]
out: unfinished
task:
  name: left-right
  paradigm: motor-imagery
  classes:
    left_hand: [left_hand]
    right_hand: [right_hand]
  default: null
  target: null
  regression: false
  window: [0.0, 4.0]
  band: null
  only: null
  frame_rate: 60.0
  frame_window: [0.0, 0.25]
seed: 0
val_subjects: [sim02]
leave_out: []
subjects: null
split: null
trainer: {device: auto, devices: 1, nodes: 1, parallel: ddp, precision: auto, tf32: true, accumulate: 1,
  sync_batch_norm: false, activation_checkpointing: false, compile: false, workers: null, checkpoint_every: 2,
  keep_every: null, keep_best: null, checkpoint_minutes: 30, timeout_minutes: 30, cache_gb: 50, peak_tflops: null}
wandb: null
wandb_model: false
