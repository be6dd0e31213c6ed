# Ensemble task-related components (Nakanishi et al. 2018). Trials must be phase-locked.
pipeline:
  trca:
bands: harmonics
