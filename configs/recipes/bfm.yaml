# For forecasting: no sample depends on a later one, and the rate stays the recording's own.
band: [0.5, null]
filter: causal
