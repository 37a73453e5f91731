import numpy as np
import pytest

from varq_torch.tabular.domains import DOMAINS, make_domain
from varq_torch.tabular.files import read_csv


def dense(mdp):
    """The probability of each (pair, next state), and its mean reward."""
    chance, paid = np.zeros((2, mdp.pairs, mdp.states))
    np.add.at(chance, (mdp.outcome_pair, mdp.next_state), mdp.probability)
    np.add.at(paid, (mdp.outcome_pair, mdp.next_state), mdp.probability * mdp.reward)
    return chance, np.divide(paid, chance, out=np.full_like(paid, np.nan), where=chance > 0)


@pytest.mark.parametrize("name", DOMAINS)
def test_generated_domains_match_the_authors_files(shared, name):
    ours, theirs = make_domain(name), read_csv(shared / "paper" / f"{name}.csv")
    assert np.array_equal(ours.action_mask, theirs.action_mask)
    (our_chance, our_reward), (their_chance, their_reward) = dense(ours), dense(theirs)
    # The published population is estimated from 10,000 samples.
    assert np.abs(our_chance - their_chance).max() < (0.04 if name == "population" else 1e-12)
    assert np.nanmax(np.abs(our_reward - their_reward)) < 1e-8
