from pathlib import Path

import pytest

from varq_torch import InputError
from varq_torch.mdp.csv_file import read_csv

HEADER = "idstatefrom,idaction,idstateto,probability,reward\n"


def read(text):
    Path("model.csv").write_text(text)
    return read_csv(Path("model.csv"))


@pytest.mark.parametrize("ids", [(0, 1), (1, 2), (7, 10**12)])
def test_ids_from_anywhere(ids):
    mdp = read(HEADER + "{0},{0},{1},0.5,2\n{0},{0},{1},0.5,12\n".format(*ids))
    assert mdp.state_ids.tolist() == list(ids)
    assert mdp.reward.tolist() == [2, 12]
    assert mdp.start.tolist() == [1, 0] and mdp.terminal.tolist() == [False, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [(HEADER + "1,2,1,0.7,0\n", "state 1, action 2 sum to 0.7"), (HEADER + "1,2,1,1,x\n", "line 2.*reward"),
     (HEADER + "1,2,1,1\n", "line 2"), ("a,b\n1,2\n", "idstatefrom"), (HEADER, "row")],
)  # fmt: skip
def test_errors_name_the_file_and_the_cause(text, message):
    with pytest.raises(InputError, match=f"model.csv.*{message}"):
        read(text)
