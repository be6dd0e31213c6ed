# neurofm wrote this in "unfinished"
model:
  name: neurogpt-tiny
  recipe:
    channels: [C3, Cz, C4]
    fill: neighbours
    reference: average
    eog: false
    notch: false
    band: [1.0, 40.0]
    bank: null
    filter: fir
    sfreq: 100.0
    steps: []
    detrend: true
    zscore: true
    scale: 1.0
    clip: null
  bands: null
  paradigms: []
  alignment: {method: null, zscore: false, covariances: false, batch_norm: false}
  stopping: {margin: null, earliest: 0.5}
  equal_priors: true
  network:
    type: neurogpt
    n_chunks: 2
    chunk_samples: 500
    overlap: 0.1
    encoder_width: 4
    encoder_layers: 1
    encoder_heads: 4
    encoder_dropout: 0.1
    kernel_samples: 5
    pool_samples: 250
    pool_stride: 75
    gpt_width: 4
    gpt_layers: 1
    gpt_heads: 4
    gpt_dropout: 0.1
    gpt_positions: 4
    head_widths: [4]
    head_dropout: 0.5
  pretraining:
    steps: 4
    batch_size: 2
    lr: 0.001
    weight_decay: 0.1
    warmup: 0.01
    decay: linear
    clip: 1.0
    freeze_batch_norm: false
    val_every: 100
    transforms: []
    objective: next-token
    options: {}
    label_weight: 1.0
    time_split: null
    val_share: 0.05
    val_windows: 128
  finetuning:
    steps: 2
    batch_size: 32
    lr: 0.003
    weight_decay: 0.1
    warmup: 0.01
    decay: linear
    clip: 1.0
    freeze_batch_norm: false
    val_every: 50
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
    mixup: false
    subject_weight: 0.0
    patience: null
    search: null
    val_share: 0.2
    tune_epochs: 60
    tune_lr_factor: 0.1
data: [shards]
task: null
weights: null
exclude: []
probe_data: []
probe_task: null
out: unfinished
seed: 0
subjects: null
split: null
leave_out: []
val_subjects: null
wandb: null
wandb_model: false
trainer: {device: auto, devices: 1, nodes: 1, parallel: ddp, precision: auto, tf32: true, accumulate: 1,
  sync_batch_norm: false, activation_checkpointing: false, compile: false, workers: null, checkpoint_every: 2,
  keep_every: null, keep_best: null, checkpoint_minutes: 30, timeout_minutes: 30, cache_gb: 50, peak_tflops: null}
