"""Draw the README's picture from the folder that `jaxanova demo` wrote."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxanova as ja

fit = ja.load(sys.argv[1])
test = fit.included["permutations"]["group:load"]
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 2.9), width_ratios=(2.4, 1))
figure.subplots_adjust(left=0, right=0.88, bottom=0.17, top=0.97, wspace=0.25)
ja.plot.statistic_map(fit, np.where(test.p_cluster_mass <= 0.05, test.z, np.nan), ax=left)
peak = np.unravel_index(np.nanargmax(test.z), test.z.shape)
ja.plot.interaction(fit, ["load", "group"], peak, ax=right)
figure.savefig(Path(__file__).with_name("demo.png"), dpi=90, metadata={"Software": None})
