"""The score by which the peers are compared. It imports only NumPy, since `particles` needs its own."""

import numpy as np


def mape_pct(problem, density):
    true, found = problem["truth"][1 : len(density)], np.asarray(density)[1:]
    return float(100 * np.mean(np.abs(found - true)[true > 0.01] / true[true > 0.01]))
