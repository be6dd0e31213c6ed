"""How often the verdict tells apart models that differ only by seed, and finds a true gain.

Give it a folder in which `benchmark` scored one network with several seeds. It compares every two
disjoint sets of three of those, if there are any, and simulates comparisons with their noise.
"""

import argparse
import json
from itertools import combinations
from pathlib import Path

import numpy as np

from neurofm.results.statistics import LEVEL, paired_p, seeded_test
from neurofm.results.summary import comparisons
from neurofm.results.tables import read_tables


def called(ps):
    calls = [2 * min(p, 1 - p) < LEVEL for p in ps]
    return round(float(np.mean(calls)), 3) if calls else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--simulations", type=int, default=500)
    args = parser.parse_args()
    (found,) = comparisons(read_tables([args.folder])["results"])
    scores = found.by_seed(found.best("network", "pretrained")).to_numpy()
    (n_seeds, n), means = scores.shape, scores.mean(axis=1)
    noise = scores - means[:, None] - scores.mean(axis=0) + scores.mean()
    noise_sd = np.sqrt(np.sum(noise**2) / ((n_seeds - 1) * (n - 1)))
    seed_sd = np.sqrt(max(0, means.var(ddof=1) - noise_sd**2 / n))
    threes = combinations(map(list, combinations(range(n_seeds), 3)), 2)
    pairs = [(scores[a], scores[b]) for a, b in threes if not {*a} & {*b}]
    random = np.random.default_rng(0)

    def simulated(gain):
        drawn = random.normal(0, seed_sd, (args.simulations, 2, 3, 1))
        drawn = drawn + random.normal(0, noise_sd, (args.simulations, 2, 3, n))
        return called(seeded_test(one + gain, other)[0] for one, other in drawn)

    figures = {
        "seed_sd": round(seed_sd, 4),
        "noise_sd": round(noise_sd, 4),
        "real_comparisons": len(pairs),
        "real_false_alarms": called(seeded_test(*pair)[0] for pair in pairs),
        "real_false_alarms_ignoring_seeds": called(paired_p((a - b).mean(0)) for a, b in pairs),
        "simulated_false_alarms": simulated(0),
        "simulated_gains_found": {gain: simulated(gain) for gain in (0.03, 0.04, 0.05, 0.06)},
    }
    print(json.dumps(figures, indent=1))


if __name__ == "__main__":
    main()
