# Neuro-GPT's preprocessing (Cui et al. 2024). T3, T4, T5 and T6 are today's T7, T8, P7 and P8.
channels: [Fp1, Fp2, F7, F3, Fz, F4, F8, T1, T3, C3, Cz, C4, T4, T2, T5, P3, Pz, P4, T6, O1, Oz, O2]
fill: neighbours
reference: average
notch: true
band: [0.5, 100]
sfreq: 250
detrend: true
zscore: true
