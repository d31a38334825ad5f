"""Small corpora in each layout, with the faults that the distributed ones have."""

from datetime import time
from functools import cache

import edfio
import numpy as np

from data_pipeline.corpus import Event


@cache
def edf(seconds=8, start="00:00:00", annotations=(), labels=("EEG C3-REF",)):
    """The bytes of a slow recording. An annotation is an onset, a duration or None, and a text."""
    wave = 20 * np.sin(np.arange(16 * seconds))
    return edfio.Edf(
        [edfio.EdfSignal(wave, 16, label=label, physical_dimension="uV") for label in labels],
        starttime=time.fromisoformat(start),
        annotations=[edfio.EdfAnnotation(*note) for note in annotations] or None,
    ).to_bytes()


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def events(corpus):
    """Each file's (onset, end, label) triples, or None where it is unlabelled."""
    return {entry.path.name: spans(entry.events) for entry in corpus.entries}


def spans(found: tuple[Event, ...] | None):
    return None if found is None else [(e.onset, round(e.end, 6), e.label) for e in found]


def mentions(problems, *words):
    """Whether one problem holds all the words."""
    return any(all(word in problem for word in words) for problem in problems)


def tusz_csv(*rows):
    head = "# version = csv_v1.0.0\n# bname = x\n# duration = 601.00 secs\n#\n"
    columns = "channel,start_time,stop_time,label,confidence\n"
    return head + columns + "".join(f"{row},1.0000\n" for row in rows)


TUSZ_TRAIN = "edf/train/aaaaaaaa/s001_2013_08_24/01_tcp_ar/aaaaaaaa_s001_t000"
TUSZ_DEV = "edf/dev/aaaaaaab/s002_2010/02_tcp_le/aaaaaaab_s002_t001"
TUSZ_EVAL = "edf/eval/aaaaaaac/s001_2014/03_tcp_ar_a/aaaaaaac_s001_t000"
TUSZ = {
    "AAREADME.txt": "File: AAREADME.txt\n",
    "DOCS/seizures_types_v02.xlsx": b"PK\x03\x04",
    f"{TUSZ_TRAIN}.edf": edf(),
    f"{TUSZ_TRAIN}.csv_bi": tusz_csv(
        "TERM,0.0000,12.5000,bckg", "TERM,12.5000,48.2500,seiz", "TERM,300.0000,310.1234,seiz"
    ),
    f"{TUSZ_TRAIN}.csv": tusz_csv(
        "FP1-F7,0.0000,14.0000,bckg",
        "FP1-F7,14.0000,48.2500,cpsz",
        "FP1-F7,300.0000,309.0000,absz",
        "F7-T3,12.5000,30.0000,cpsz",
        "T3-T5,20.0000,40.0000,cpsz",
        "T3-T5,301.0000,310.1234,absz",
    ),
    f"{TUSZ_DEV}.edf": edf(),
    f"{TUSZ_DEV}.csv_bi": tusz_csv("TERM,0.0000,601.0000,bckg"),
    f"{TUSZ_DEV}.csv": tusz_csv("FP1-F7,0.0000,601.0000,bckg"),
    f"{TUSZ_EVAL}.edf": edf(),
    f"{TUSZ_EVAL}.csv_bi": tusz_csv("TERM,0.0000,0.0000,seiz", "TERM,5.0000,65.0000,seiz"),
    f"{TUSZ_EVAL}.csv": tusz_csv("C3-CZ,5.0000,15.0000,fnsz", "C3-CZ,15.0000,65.0000,tcsz"),
}

OLD_TRAIN = "edf/train/01_tcp_ar/002/00000254/s005_2010_11_15/00000254_s005_t000"
OLD_DEV = "edf/dev/02_tcp_le/000/00000027/s001_2003_07_21/00000027_s001_t001"
TUSZ_1_5 = {
    f"{OLD_TRAIN}.edf": edf(),
    f"{OLD_TRAIN}.tse": "version = tse_v1.0.0\n\n0.0000 36.8868 bckg 1.0000\n"
    "36.8868 183.3055 cpsz 1.0000\n183.3055 200.0000 gnsz 1.0000\n200.0000 301.0000 bckg 1.0000\n",
    f"{OLD_TRAIN}.tse_bi": "version = tse_v1.0.0\n\n36.8868 200.0000 seiz 1.0000\n",
    f"{OLD_TRAIN}.lbl": "version = lbl_v1.0.0\n",
    f"{OLD_DEV}.edf": edf(),
    f"{OLD_DEV}.tse": "version = tse_v1.0.0\n\n0.0000 301.0000 bckg 1.0000\n",
}

CHBMIT = {
    "RECORDS-WITH-SEIZURES": "chb01/chb01_02.edf\n",
    "chb01/index.html": "<html>",
    "chb01/chb01-summary.txt": """Data Sampling Rate: 256 Hz
*************************

Channels in EDF Files:
Channel 1: FP1-F7

File Name: chb01_02.edf
File Start Time: 23:42:57
File End Time: 24:42:57
Number of Seizures in File: 0

Channels changed:
Channel 1: -

File Name: chb01_03.edf
File Start Time: 24:43:04
File End Time: 25:43:04
Number of Seizures in File: 1
Seizure Start Time: 362 seconds
Seizure End Time: 414 seconds
""",
    "chb02/chb02-summary.txt": """File Name: chb02_16+.edf
Number of Seizures in File: 2
Seizure 1 Start Time:  951 seconds
Seizure 1 End Time:  1030 seconds
Seizure 2 Start Time: 9196 seconds
Seizure 1 End Time: 9267 seconds
""",
    "chb17/chb17-summary.txt": "File Name: chb17a_03.edf\r\nNumber of Seizures in File: 1\r\n"
    "Seizure 1 Start Time: 2282 seconds \r\nSeizure 1 End Time: 2372 seconds\r\n",
    "chb21/chb21-summary.txt": "File Name: chb21_01.edf\nNumber of Seizures in File: 0\n",
    **dict.fromkeys(
        (
            *("chb01/chb01_02.edf", "chb01/chb01_03.edf", "chb02/chb02_16+.edf"),
            *("chb02/chb02_17.edf", "chb17/chb17a_03.edf", "chb21/chb21_01.edf"),
        ),
        edf(),
    ),
}


def siena_entry(file, origin, start, end):
    return (
        f"Seizure n 1\nFile name: {file}\nRegistration start time:{origin}\r\n"
        f"Registration end time: 23.59.59\nSeizure start time: {start} \r\n"
        f"Seizure end time: {end}\n\n"
    )


SIENA = {
    "subject_info.csv": "patient_id, age_years, gender, seizure, localization, lateralization\n"
    "PN00,55,Male,IAS,T,R\nPN10,25,Male,FBTC,F,Bilateral\n",
    "PN00/PN00-3.edf": edf(start="18:15:44"),
    "PN00/Seizures-list-PN00.txt": "PN00\n\nChannel 1: Fp1\n\n"
    + siena_entry("PN00-3.edf", "18.15.44", "18.28.29", "19.29.29"),
    "PN01/PN01-1.edf": edf(start="19:00:00"),
    "PN01/Seizures-list-PN01.txt": "File name: PN01.edf\nRegistration start time: 19:00:00\n\n"
    "Seizure n 1:\nStart time: 23:59:30\nEnd time: 00:00:20\n\n"
    "Seizure n 2 (in sleep):\nStart time: 07:00.00\nEnd time: 07.01.00\n",
    "PN06/PN06-1.edf": edf(start="04:00:00"),
    "PN06/Seizures-list-PN06.txt": siena_entry("PNO6-1.edf", "04.00.00", "05.00.00", "05.01.04"),
    "PN10/PN10-4.5.6.edf": edf(start="16:49:25"),
    "PN10/Seizures-list-PN10.txt": siena_entry(
        "PN10-4.5.6.edf", "1 6.49.25", "16.50.25", "16.51.25 opure 16.50.55"
    )
    + siena_entry(
        "PN10-4.5.6.edf",
        "16.49.25",
        "17.49.25 (CLINICAL ONSET); 17.49.31 (ELECTRIC ONSET)",
        "17.50.25",
    )
    + siena_entry("PN10-4.5.6.edf", "16.49.25", "18.49.25 (CLINICAL ONSET)", "18.49.35"),
    "PN14/PN14-3.edf": edf(start="19:17:45"),
    "PN14/Seizures-list-PN14.txt": siena_entry("PN14-3.edf", "16.17.45", "21.10.05", "21.10.46"),
}


def szcore_tsv(*rows):
    head = "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration\n"
    tail = "\tn/a\tn/a\t2000-01-01 00:00:00\t3600.00\n"
    return head + "".join(row.replace(" ", "\t") + tail for row in rows)


BIDS_RUN = "sub-01/ses-01/eeg/sub-01_ses-01_task-szMonitoring_run-0"
BIDS = {
    "dataset_description.json": "{}",
    "participants.tsv": "participant_id\tsex\tname\nsub-01\tf\tX\nsub-02\tn/a\tY\n",
    f"{BIDS_RUN}0_eeg.edf": edf(),
    f"{BIDS_RUN}0_events.tsv": szcore_tsv("304.56 121.14 sz_foc_ia", "36.89 200.32 sz"),
    f"{BIDS_RUN}1_eeg.edf": edf(),
    f"{BIDS_RUN}1_events.tsv": szcore_tsv("0.00 3600.00 bckg"),
    "sub-02/eeg/sub-02_task-rest_eeg.edf": edf(),
    "sub-02/eeg/sub-02_task-rest_events.tsv": "onset\tduration\ttrial_type\n1\t5\teyes closed\n"
    "20\t30\tseizure\n100\tn/a\tseizure onset\n130\tn/a\tseizure offset\n",
    "derivatives/clean/sub-01/eeg/sub-01_task-rest_eeg.edf": edf(),
}

MANIFEST_ROWS = [
    ["file", "patient", "onset", "duration", "label", "line_freq", "split", "site"],
    ["p01/night.edf", "007", "1143", "70.5", "cpsz", "50", "train", "Zürich"],
    ["p01/night.edf", "007", "3725.25", "12", "sz", "50", "train", "Zürich"],
    ["p01/day.edf", "007", "", "", "", "50", "train", "Zürich"],
    ["p02/café 1.edf", "p02", "0", "40", "absz", "60", "test", "Siena"],
]
MANIFEST = {
    "manifest.csv": "".join(",".join(row) + "\n" for row in MANIFEST_ROWS),
    **{row[0]: edf() for row in MANIFEST_ROWS[1:]},
}


def events_tsv(*rows, columns="trial_type"):
    """Rows of an onset, a duration and the cells of the further columns."""
    lines = [("onset", "duration", *columns.split()), *rows]
    return "".join("\t".join(map(str, line)) + "\n" for line in lines)


def edf_plus(*annotations, seconds=60, start="00:00:00"):
    """An EDF+ file, which has a place for annotations even if there are none."""
    wave = 20 * np.sin(np.arange(16 * (seconds or 1)))
    return edfio.Edf(
        [edfio.EdfSignal(wave, 16, label="EEG C3-REF", physical_dimension="uV")] * bool(seconds),
        starttime=time.fromisoformat(start),
        annotations=[edfio.EdfAnnotation(*note) for note in annotations],
    ).to_bytes()
