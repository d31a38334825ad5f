"""Which marks are a seizure, and what happens to those that are not understood."""

import json

import pytest

from data_pipeline.corpora import read_corpus
from data_pipeline.corpora.annotations import find_seizures
from data_pipeline.corpora.inspection import describe, inspect_corpus
from data_pipeline.corpora.marks import understand
from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.problems import report
from jaxsz.cli import main
from tests.data_pipeline.corpora.layouts import edf, edf_plus, events, mentions, spans, write

SEIZURE = [(20, 45, "sz")]


def read(folder, *annotations, marks=()):
    files = {"a/night.edf": edf_plus(*annotations), "b/other.edf": edf_plus((1, 3, "Seizure"))}
    corpus = read_corpus(write(folder, files), marks)
    return events(corpus)["night.edf"], corpus.problems


@pytest.mark.parametrize(
    "pair",
    [
        *("onset/offset", "EEG onset/eeg offset", "clinical onset/offset with attenuat"),
        *("SZ EVENT # (PB SZ)/Z ELECTROGRAPHIC END", "Z ELECTROGRAPHIC ONS/Z SEIZURE OVER"),
        *("Z ELELCTROGRAPHIC ON/Z OVER", "AD1-3 onset/offset", "onset TT3/definite off"),
        *("SEIZURE #17 ONSET/Offset", "eeg sz start/eeg sz end", "ictal onset/seizure off"),
        *("UEO/end", "EEC/EEG end", "seizureStart/seizure_stop", "SZONSET/SZEND", "sz1 on/sz1 off"),
        *("Seizure starts@@Fp1/Seizure ends@@Fp1", "Focal onset seizure/Focal onset seizure end"),
        *("Anfallsbeginn/Anfallsende", "Début de crise/Fin de crise", "inizio crisi/fine crisi"),
        *("Inicio de la crisis/Fin de la crisis", "begin aanval/einde aanval", "発作開始/発作終了"),
        *("发作开始/发作结束", "начало приступа/конец приступа", "Nöbet başlangıç/Nöbet bitiş"),  # noqa: RUF001
    ],
)
def test_a_start_and_an_end_in_readers_words(pair):
    start, end = pair.split("/")
    marks, problems = [Event(20, 0, start), Event(30, 0, "Z SWC LAT1"), Event(45, 0, end)], []
    assert (spans(find_seizures(marks, "a", problems)), problems) == (SEIZURE, [])


@pytest.mark.parametrize(
    ("meaning", "texts"),
    {
        "seizure": "GTCS|Sz, no clinical signs|non-convulsive seizure|Comment/seizure|Krampfanfall"
        "|seizure over left temporal|Episode/Epileptic-seizure|BAD_seizure|status epilepticus",
        "automatic": "@SeizureDetected(Persyst)|@Spike|XLSpike|XLEvent|Persyst seizure|auto sz"
        "|Seizure detection|seizure p=0.93|Seizure burden 90%",
        "doubtful": "Seizure?|?onset ?TT1|possible sz|seizure button|no clinical seizure",
        "background": "no seizure|post-ictal|Z POST ICTAL VOLT DE|seizure free|Seizure-PNES|impd"
        "|non-epileptic seizure|kein Anfall|Eyes closed|A1+A2 OFF|HV start|Photic end|sleep onset"
        "|Sleep stage N2|Gain/Filter Change|Video Recording ON|End of EEG|DC offset|発作間欠期",
        "not understood": "7|Stimulus/S  7|stimulus onset|Patient Event|eye deviation|Ereignis"
        "|Z DEVOLUTION|absence of signal|Marker On|T3 off|3 Hz spike and wave",
    }.items(),
)
def test_what_a_mark_means(meaning, texts):
    found = {text: understand(text).meaning.value for text in texts.split("|")}
    assert found == dict.fromkeys(found, meaning)


@pytest.mark.parametrize(
    ("marks", "expected"),
    [
        (
            [
                (15, 0, "clinical onset"),
                (20, 0, "EEG onset"),
                (45, 0, "EEG end"),
                (50, 0, "clinical end"),
            ],
            SEIZURE,
        ),
        ([(20, 1, "seizure start"), (30, 0, "seizure spreads"), (45, 1, "seizure end")], SEIZURE),
        ([(20, 0.01, "seizure"), (45, 0.01, "sz end"), (46, 0, "25 s seizure")], SEIZURE),
        ([(20, 25, "seizure"), (50, 8, "@SeizureDetected(P14) p=0.9")], SEIZURE),
        ([(0, 0, "Start"), (20, 25, "seizure"), (60, 0, "End")], SEIZURE),
        ([(20, 25, "cpsz"), (22, 0, "seizure spreads")], [(20, 45, "cpsz")]),
        ([(20, 25, "sz_gen_nm")], [(20, 45, "sz_gen_nm")]),
        (
            [(1, 0, "sz on"), (5, 0, "sz off"), (5, 0, "sz on"), (9, 0, "sz off")],
            [(1, 5, "sz"), (5, 9, "sz")],
        ),
        ([(1, 4, "interictal"), (5, 1, "size check"), (6, 0, "XLSpike")], []),
        ([], []),
    ],
)
def test_ways_to_annotate(tmp_path, marks, expected):
    assert read(tmp_path, *marks) == (expected, ())


@pytest.mark.parametrize(
    ("marks", "reason"),
    [
        ([(2, 0, "seizure")], "at 2 s has no end"),
        ([(9, 0, "offset")], "at 9 s has no start"),
        ([(2, 0, "sz onset"), (20, 0, "seizure start"), (45, 0, "sz end")], "at 2 s has no end"),
        ([(20, 25, "E7")], "not understood: 'E7'"),
        ([(20, 25, "Seizure?")], "not understood: 'Seizure?'"),
        ([(20, 25, "@SeizureDetected")], "Only a program"),
        ([(900, 25, "seizure")], "past its end"),
    ],
)
def test_what_is_not_understood_is_no_background(tmp_path, marks, reason):
    found, (problem,) = read(tmp_path, *marks)
    assert found is None
    assert problem.startswith("a/night.edf is left unlabelled")
    assert reason in problem


@pytest.mark.parametrize(
    ("marks", "words"),
    [
        ([(20, 25, "sz"), (50, 5, "E7")], "count as background"),
        ([(20, 25, "sz"), (50, 5, "seizure detected")], "count as background"),
        ([(20, 0, "start"), (45, 0, "end")], "bare start and end"),
    ],
)
def test_a_guess_is_told(tmp_path, marks, words):
    found, problems = read(tmp_path, *marks)
    assert found == SEIZURE
    assert mentions(problems, "a/night.edf", words, "data.marks")


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        (["ev  a=start", "EV B=end", "*=background"], SEIZURE),
        (["*=background"], []),
        (["Ev*=background", "@*=seizure"], [(50, 58, "sz")]),
    ],
)
@pytest.mark.parametrize("in_a_file", [False, True])
def test_the_user_says_what_marks_mean(tmp_path, rules, expected, in_a_file):
    if in_a_file:
        write(tmp_path, {"marks.csv": "\n".join(["Mark;Meaning", *rules]).replace("=", ";")})
    marks = [(20, 0, "Ev A"), (45, 0, "Ev B"), (50, 8, "@Spike")]
    assert read(tmp_path, *marks, marks=() if in_a_file else rules) == (expected, ())


def test_a_faulty_rule_is_refused(tmp_path):
    with pytest.raises(InputError, match="one of seizure, start, end, background"):
        read(tmp_path, marks=["A=maybe"])


def test_inspect_lists_each_mark(tmp_path):
    read(tmp_path, (20, 25, "Seizure"), (1, 0, "Eyes open"), (2, 0, "E7"), (3, 0, "E7"))
    summary = inspect_corpus(tmp_path)
    assert [tuple(mark.values()) for mark in summary["marks"]] == [
        ("E7", 2, "not understood"),
        ("Seizure", 2, "seizure"),
        ("Eyes open", 1, "background"),
    ]
    assert "not understood  E7 (2)" in describe(summary)


def test_the_advice_works_and_names_stay_out_of_the_store(tmp_path, capsys):
    text = "Krampf Doe 02.05.1951"
    read(tmp_path / "corpus", (20, 25, text))
    command = ["prepare", str(tmp_path / "corpus"), str(tmp_path / "store")]
    assert main(command) == 0
    assert f"'{text}'. Say what a mark means with data.marks=" in capsys.readouterr().err
    stored = (tmp_path / "store/store.json").read_text()
    assert "a/night.edf is left unlabelled" in stored
    assert "Doe" not in stored and "1951" not in json.loads(stored)["problems"][0]
    assert main([*command, f"data.marks={text}=seizure"]) == 0
    table = json.loads((tmp_path / "store/store.json").read_text())
    assert (table["recordings"][0]["events"], table["problems"]) == ([[20, 25, "sz"]], [])
    assert main(["inspect", command[1], "data.marks=Krampf*=seizure"]) == 0
    assert "2 (28 s)" in capsys.readouterr().out


def test_many_unlabelled_files_take_a_few_lines(tmp_path, caplog):
    files = {f"p{n}/plain.edf": edf() for n in range(100)} | {"q/a.edf": edf_plus((1, 3, "sz"))}
    corpus = read_corpus(write(tmp_path, files))
    assert sum(entry.events is None for entry in corpus.entries) == len(corpus.problems) == 100
    report([*corpus.problems, f"Left out: {', '.join(files)}."])
    assert len(caplog.records) == 2
    assert "and 95 more are each left unlabelled" in caplog.text and "and 96 more." in caplog.text
