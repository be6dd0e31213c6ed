# Seizure against background, in TUSZ. A window that overlaps a seizure counts as one.
paradigm: intervals
classes:
  background: [bckg]
  seizure: [seiz]
default: background
window: [0, 10]
