import bz2
import csv
import gzip
import io
import lzma
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from varq_torch import InputError, TabularMDP, solve
from varq_torch.tabular.files import read_csv

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
seeded = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))

HEADER = "idstatefrom,idaction,idstateto,probability,reward\n"
BODY = "1,1,2,0.25,-1.5\n1,1,3,0.75,1200.25\n1,2,1,1,0\n2,1,3,1,4\n"
CLEAN = HEADER + BODY
MODEL = TabularMDP.from_rows([1, 1, 1, 2], [1, 1, 2, 1], [2, 3, 1, 3], [0.25, 0.75, 1, 1], [-1.5, 1200.25, 0, 4])
SEMICOLONS = CLEAN.replace(",", ";")


def read(content, **options):
    Path("model.csv").unlink(missing_ok=True)  # some file systems flush a file that is overwritten
    Path("model.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_csv(Path("model.csv"), **options)


def by_line(change, text=CLEAN):
    return "".join(change(number, line) + "\n" for number, line in enumerate(text.splitlines()))


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{name: f"Modèle é\n{CLEAN}".encode(name) for name in ("cp1252", "cp850", "mac-roman")},
    "shift-jis": f"在庫\n{CLEAN}".encode("shift-jis"),
    **{f"ending {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    "no last ending": CLEAN.strip(),
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", "   ", " , ")},
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": by_line(lambda _, line: f'"{line}"'.replace(",", '","').replace(".", ",")),
    "thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "german thousands": SEMICOLONS.replace(".", ",").replace("1200", "1.200"),
    "french thousands": SEMICOLONS.replace(".", ",").replace("1200", "1\u202f200"),
    "accounts": CLEAN.replace("-1.5", "($1.50)").replace("1200.25", "1200.25 €"),
    "true minus": CLEAN.replace("-", "−"),
    "exponents": CLEAN.replace("0.25,", "2.5E-01,").replace("1200.25", "+1.20025e3"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "dressed header": '"IdStateFrom", IDACTION ,idStateTo,"Probability",Reward (EUR)\n' + BODY,
    "quotes after tabs": CLEAN.replace(",3,", ',\t"3",'),
    "plain names": "state, action, next_state, probability, reward\n" + BODY,
    "letters": "s,a,s',p,r\n" + BODY,
    "numpy header": "# " + CLEAN.replace(",", " "),
    "any order": by_line(lambda _, line: ",".join(line.split(",")[::-1])),
    "index column": by_line(lambda number, line: f"{number or ''},{line}"),
    "r row names": by_line(lambda number, line: f'"{number}" ' * bool(number) + line.replace(",", " ")),
    "notes": by_line(lambda number, line: line + (',"two, or\nthree"' if number else ",state")),
    "trailing delimiters": HEADER + BODY.replace("\n", ",\n"),
    "title": 'Our plant, 2026,,,\n"An open quote\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "comments": CLEAN + "# checked\n",
    "joined files": CLEAN.replace("2,1,3,1,4", "\ufeff" + HEADER + "2,1,3,1,4"),
    "float ids": CLEAN.replace("1,1,2,", "1.0,1.00,2e+00,"),
    "percent signs": CLEAN.replace("0.25,", "25%,").replace("0.75", "75.0 %"),
    "percent column": HEADER + "1,1,2,25,-1.5\n1,1,3,75,1200.25\n1,2,1,100,0\n2,1,3,100,4\n",
    "fractions": CLEAN.replace("0.25,", "1/4,"),
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, lzma, bz2)},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(form):
    assert read(FORMS[form]).same_as(MODEL)


FAULTS = [
    (HEADER + "1,2,1,0.7,0\n", "line 2: state 1, action 2: the probabilities sum to 0.7"),
    (HEADER + "1,1,1,0.612345,0\n1,1,2,0.382345,0\n", "further from 1 than rounding"),
    *((CLEAN.replace(",4", f",{text}"), "line 5: reward") for text in ("x", "", "nan", "Inf", "1e999", "1_0", "1 2")),
    (CLEAN.replace("0.25,", "-0.25,"), "line 2: probability '-0.25' is negative"),
    (CLEAN.replace("2,1,3", "2,1,NA"), "line 5: idstateto 'NA' is a missing value"),
    (CLEAN.replace("2,1,3", "2,1,1.23457E+11"), "line 5.*lost digits"),
    (CLEAN.replace("2,1,3", '2,1,"1,000"'), "line 5.*thousands mark"),
    (CLEAN.replace(",4", ",4,5"), "line 5 has 6 fields.*needs quotes"),
    (HEADER + "1,1,1,1,2,5\n1,2,1,1,3,5\n", "line 2 has 6 fields"),
    (HEADER + "1,1,2,1,1,5\n2,1,3,1,1,25\n", "line 2 has 6 fields, and"),
    (HEADER + "0.5,go,0.50,1,0\n", "line 2: idstateto '0.50' has no rows of its own"),
    (CLEAN.replace(",4", ""), "line 5 has 4 fields"),
    (SEMICOLONS.replace("0.75", "0,75"), "line 3.*decimal mark"),
    (HEADER.replace(",", ";") + "1;1;1;1;1.234\n", "line 2.*decimal mark or a thousands mark"),
    (HEADER + '1,1,1,1,"1,234"\n', "line 2.*decimal mark or a thousands mark"),
    (by_line(lambda number, line: line + (',"6 inch' if number == 3 else ",x")), "line 4 opens a quote"),
    (HEADER + "low,go,High,1,0\nhigh,go,low,1,1\n", "line 2: idstateto 'High' has no rows of its own"),
    (CLEAN.replace("reward", "cost"), "line 1 lacks reward.*negative reward"),
    ("state,action,next_state,to,p,r\n", "'next_state' and 'to' could each be"),
    (BODY, "no header"),
    ("", "no header"),
    (HEADER, "no row"),
    (b"PK\x03\x04....", "workbook"),
    (gzip.compress(CLEAN.encode())[:-9], "cannot be read"),
    (CLEAN.encode("utf-8-sig") + b"\xe9", "line 6 is not valid utf-8"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_errors_name_the_file_the_line_and_the_cause(content, message):
    with pytest.raises(InputError, match=f"model.csv.*{message}"):
        read(content)


@pytest.mark.parametrize("ids", [(0, 1), (1, 2), (-3, 10**12)])
def test_ids_from_anywhere(ids):
    mdp = read(HEADER + "{0},{0},{1},0.5,2\n{0},{0},{1},0.5,12\n".format(*ids))
    assert mdp.state_ids.tolist() == list(ids) and mdp.reward.tolist() == [2, 12]
    assert mdp.start.tolist() == [1, 0] and mdp.terminal.tolist() == [False, True]


def test_words_as_ids(varq):
    text = HEADER + "usé,réparer,neuf,1,-2\nneuf,garder,usé,1,5\n"
    with pytest.warns(UserWarning, match="start in 'usé'"):
        assert read(text).start.tolist() == [0, 1]
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(text.encode("cp1252"), start="neuf").state_ids.tolist() == ["neuf", "usé"]
    read(text, start="neuf")
    report = varq("solve", env="model.csv", start="neuf", horizon=1, episodes=1)
    assert (report["start"], report["var"]) == ("neuf", 5)
    assert "Did you mean 'neuf'" in varq("solve", env="model.csv", start="nuef", fails=True)


def test_ids_that_only_look_like_decimals_stay_as_written():
    mdp = read(HEADER + '"1,0",1.1,"1,9",1,0\n"1,0",1.10,"1,9",1,5\n', start="1,0")
    assert (mdp.state_ids.tolist(), mdp.action_ids.tolist()) == (["1,0", "1,9"], ["1.1", "1.10"])


def test_what_might_be_a_slip_is_read_with_a_warning():
    with pytest.warns(UserWarning, match="line 5: idstateto '3x' is a word among numbers"):
        read(CLEAN.replace("2,1,3", "2,1,3x"), start=1)
    with pytest.warns(UserWarning, match="'1.200' is read as 1200"):
        read(SEMICOLONS.replace(".", ",").replace("1200,25", "1.200"))
    with pytest.warns(UserWarning, match="sum to 0.99. They look rounded"):
        assert read(HEADER + "1,1,1,0.33,0\n" * 3).probability == pytest.approx([1 / 3] * 3)


def test_a_column_may_end_episodes():
    mdp = read("s,a,next,p,r,done\n1,1,1,0.5,1,TRUE\n1,1,1,0.5,1,FALSE\n")
    assert mdp.terminated.tolist() == [True, False]


def test_several_models_need_a_choice(varq):
    text = "idoutcome," + HEADER + "1,0,0,0,1,2\n2,0,0,0,0.5,4\n2,0,0,0,0.5,6\n"
    with pytest.raises(InputError, match=r"2 models apart \(1, 2\).*--outcome mix"):
        read(text)
    assert read(text, outcome=2).reward.tolist() == [4, 6]
    assert read(text, outcome="mix").probability.tolist() == [0.5, 0.25, 0.25]
    assert varq("solve", env="model.csv", outcome="mix", horizon=1, alpha=0.6, episodes=0)["lower"] == 4
    assert "--outcome is for" in varq("solve", outcome=1, fails=True)
    with pytest.raises(InputError, match="line 5: state 0, action 1 is not in every model"):
        read(text + "2,0,1,0,1,0\n", outcome="mix")


def test_a_file_that_expands_without_end_is_refused(monkeypatch):
    monkeypatch.setattr("varq_torch.datafiles.csv_file.memory_size", lambda: 3e8)
    with pytest.raises(InputError, match="over 10 MB of text"):
        read(gzip.compress(b"0" * 10**7) * 10_000)


@pytest.mark.parametrize("name", ["machine-quoted", "riverswim-repeated-rows", "two-models", "hiv-50-models"])
def test_public_files_agree_with_a_plain_reading(shared, name):
    path = shared / "public" / f"{name}.csv"
    rows = list(csv.DictReader(io.StringIO(path.read_text())))
    several = "idoutcome" in rows[0]
    columns = [[float(row[key]) for row in rows if row.get("idoutcome", "0") == "0"] for key in HEADER[:-1].split(",")]
    assert read_csv(path, outcome=0 if several else None).same_as(TabularMDP.from_rows(*columns))
    report = solve(path, outcome="mix" if several else None, quantiles=16, horizon=3, episodes=0).report
    assert report.lower <= report.upper


@st.composite
def models(draw):
    words = st.text("abcéß中 ,;\"'<=", min_size=1, max_size=4).map(lambda text: f"x{text}y")
    ids = st.one_of(*(st.lists(kind, min_size=1, max_size=4, unique=True) for kind in (st.integers(-9, 10**15), words)))
    states, actions, rows = draw(ids), draw(ids), []
    for state in states:
        for action in draw(st.lists(st.sampled_from(actions), min_size=1, unique=True)):
            weights = draw(st.lists(st.integers(1, 99), min_size=1, max_size=3))
            for weight in weights:
                reward = draw(st.floats(-1e100, 1e100))
                rows.append((state, action, draw(st.sampled_from(states)), weight / sum(weights), reward))
    return rows


@seeded
@given(
    rows=models(),
    notation=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    order=st.permutations(range(5)),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_writing_then_reading_gives_the_same_model(rows, notation, encoding, ending, order, pack):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=notation[0], lineterminator=ending)
    for row in [HEADER[:-1].split(","), *rows]:
        writer.writerow([str(row[i]).replace(".", notation[1]) for i in order])
    start = rows[0][0]
    mdp = read(pack(text.getvalue().encode(encoding)), start=start)
    assert mdp.same_as(TabularMDP.from_rows(*zip(*rows, strict=True), start=start))


def test_mangled_bytes_give_a_model_or_our_own_error(monkeypatch):
    monkeypatch.setattr("varq_torch.datafiles.csv_file.memory_size", lambda: 1e9)  # asking takes as long as reading
    rng, refused = np.random.default_rng(0), 0
    forms = [form.encode() if isinstance(form, str) else form for form in FORMS.values()]
    for trial in range(3000):
        content = bytearray(forms[trial % len(forms)])
        for _ in range(rng.integers(1, 4)):
            at, pool = rng.integers(len(content) + 1), list(b'019,;."\n\0-e% ') if trial % 2 else range(256)
            content[at : at + rng.integers(3)] = rng.choice(pool, rng.integers(3)).tolist()
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                mdp = read(bytes(content))
        except InputError:
            refused += 1
        else:
            assert np.isfinite(mdp.reward).all() and mdp.probability.sum() == pytest.approx(mdp.pairs)
    assert 1500 < refused < 3000
