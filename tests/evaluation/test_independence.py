import numpy as np
from scipy.stats import rankdata

from varq_torch.evaluation.independence import _ranks


def test_ranks_are_scipys_less_their_mean():
    returns = np.random.default_rng(0).integers(30, size=101) / 3
    np.testing.assert_array_equal(_ranks(returns), rankdata(returns) - 51)
