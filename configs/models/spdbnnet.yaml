# SPDNet with Riemannian batch norm. For a mean of each session's own, set `batch_norm: session`.
base: spdnet
network: {batch_norm: shared}
