# Multiset canonical correlation (Zhang et al. 2014). Trials must be phase-locked.
pipeline:
  msetcca:
