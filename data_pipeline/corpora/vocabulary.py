"""The words in which readers, technicians and programs mark a recording."""

import re
import unicodedata

from data_pipeline.corpora.events import TUSZ_TYPES


def _fold(text: str) -> str:
    """Lower case without accents, which clinics' systems drop as often as not."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("\u0131", "i"))
    return unicodedata.normalize("NFC", "".join(c for c in letters if not unicodedata.combining(c)))


def _words(*lines: str) -> frozenset[str]:
    return frozenset(_fold(" ".join(lines)).split())


SEIZURE = TUSZ_TYPES | _words(
    "sz szs seiz seizure seizures seizur siezure sezure seisure ictal ictus esz",
    "gtc gtcs gtcsz fbtc fbtcs fia fias cps absence convulsion convulsions ncse",
    "anfall anfälle iktal aanval anfald kohtaus crise crises crisi crisis convulsão convulsione",
    "ictale napad záchvat roham nöbet приступ приступа припадок",
)
START = _words(
    "start starts started onset onsets ons begin begins began beginning ueo eec",
    "beginn anfang aanvang début inizio inicio comienzo alku początek začátek baslangic начало",
)
END = _words(
    "end ends ended ending offset offsets stop stops stopped termination terminates cessation",
    "ceased resolved ende einde eind slut loppu fin fine final fim término koniec konec bitiş",
    "конец окончание",
)
LAST_START, LAST_END = _words("on"), _words("off over")
"""These also name places, as in "seizure over the left side", so they count only as last word."""

ELECTROGRAPHIC = _words("eeg ieeg ecog electrographic electrical electric électrique ueo eec")
CLINICAL = _words("clinical clin clinique klinisch klinischer clinico clinica behavioral")
TELLING = CLINICAL | (ELECTROGRAPHIC - {"eeg"}) | _words("onset offset ons definite unequivocal")
"""With a start or an end, these mean a seizure though none is named."""

QUALIFIERS = _words(
    "z of the at de du la di del der des van definite unequivocal earliest first true early",
    "left right l r lt rt bilateral temporal frontal parietal occipital central focal diffuse",
    "generalized generalised",
)
CONTINUATION = _words("continues continued continuing cont ongoing still spread spreads spreading")

DENIALS = _words(
    "no non not without kein keine ohne geen pas sans sin sem senza nessuna ei нет без"
)
NO_SEIZURE = _words(
    "bckg background baseline normal none interictal preictal postictal interiktal postiktal",
    "präiktal intercritique postcritique nonseizure nonictal seizurefree anfallsfrei",
)
NOT_EPILEPTIC = _words("pnes psychogenic nonepileptic pseudoseizure dissociative nesz")
DOUBTS = _words(
    "? possible possibly poss probable probably prob suspected suspect suspicious query maybe",
    "likely unlikely like questionable uncertain unclear doubtful candidate button pushbutton",
    "verdacht fraglich fraglicher möglicher mogelijk mogelijke posible possibile sospetta",
)
SIGNS = _words(
    "event episode spell attack fit aura tonic clonic myoclonic myoclonus atonic spasm spasms",
    "jerk jerks jerking twitch twitching shaking stiff stiffening staring unresponsive deviation",
    "automatism automatisms rhythmic evolving evolution devolution status lorazepam ativan",
    "midazolam diazepam burst bursts run runs discharge discharges swd gswd",
    "ereignis krampf zuckung zuckungen événement malaise secousses episodio evento sacudidas",
)
"""What may be a seizure, even beside a word of the routine."""

ROUTINE = _words(
    "eye eyes eo ec blink blinks blinking augen yeux ojos occhi ogen olhos",
    "hv hvt hyperventilation hyperpnée hpn photic photo ips sli ps flash hz fotostimulation",
    "sleep asleep awake wake waking drowsy drowsiness arousal stage rem nrem spindle spindles",
    "schlaf wach sommeil éveil sueño sonno slaap lights rest resting",
    "artifact artifacts artefact artefacts artefakt artf bad movement moving move moves muscle",
    "emg ecg ekg eog chewing chew talking eating cough coughing swallow yawn crying electrode",
    "impedance impedances imp impd calibration cal check test montage gain filter filters",
    "sensitivity reset dc rec recording record segment video camera schedule clip sync",
    "analyzer headbox breakout amplifier battery disconnected reconnected nurse",
    "spike spikes sharp sharps polyspike ied ieds slowing alpha rhythm",
)
FILLERS = _words("annotation annotations comment comments note marker text")
"""Column values and BrainVision's types that say nothing themselves."""

AUTOMATIC = _words(
    "auto automatic automated automatically automatisch algorithm detector detection detections",
    "detected predicted prediction probability alarm alert burden trend",
)
PROGRAM = re.compile(
    r"^\W*@|\bxl ?(spike|event|sz|seizure)|persyst|encevis|episcan|neurotrend|\bp ?= ?[01]?\.\d",
    re.I,
)

# Scripts without spaces, compounds and phrases, each rewritten as words above. Order matters.
_REWRITES = [
    (re.compile(pattern), f" {words} ")
    for pattern, words in (
        (r"[発发]作[間间]欠?期|[発发]作[後后]|[発发]作なし|[无無]发作", "interictal"),
        (r"[発发發]作|발작", "seizure"),
        (r"開始|开始|起始|시작", "start"),
        (r"終了|结束|結束|终止|종료", "end"),
        (r"疑", "?"),
        (r"[開閉睁闭]眼|過呼吸|光刺激", "eyes"),
        (r"\b(pre|post|inter|non) ?(ictal|seizure|sz)\b|\b(seizure|sz) free\b", "interictal"),
        (r"\bnon epileptic\b", "nonepileptic"),
        (r"\b(non|not) (convulsive|motor|clinical)\b|\babsence (?=of|de)", ""),
        (r"\b(focal|generali[sz]ed|unknown) onset(?=.* seizure)", ""),
        (r"\btonic clonic\b|\bstatus epilepticus\b|\b(krampf)?anfall(smuster)?\b", "seizure"),
        (
            r"\b(sz|seizure|anfalls?|aanvals?)(?=(on|off)(set)?\b|start|stop|ende?\b|einde|begin)",
            "sz",
        ),
        (r"\b(poly)?spikes? (and )?waves?\b", "swd"),
        (r"\bel[a-z]{2,6}ographic\b", "electrographic"),
        (r"\b(start|end|stop)( of)? eeg$|^a\d a\d (on|off)$|^n[123]$", "recording"),
    )
]


def words_of(text: str) -> list[str]:
    """A mark's words in the spelling of this module. Numbers alone are left out."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", text.split("@@")[0])
    text = " ".join(re.findall(r"[^\W_]+|\?", _fold(text)))
    for pattern, words in _REWRITES:
        text = pattern.sub(words, text)
    # A number after a known word counts events, and after other letters it names a contact.
    found = (
        stem if (stem := word.rstrip("0123456789")) in KNOWN else word for word in text.split()
    )
    return [word for word in found if not word.isdigit()]


KNOWN = SEIZURE.union(
    *(START, END, LAST_START, LAST_END, ELECTROGRAPHIC, CLINICAL, QUALIFIERS, CONTINUATION),
    *(DENIALS, NO_SEIZURE, NOT_EPILEPTIC, DOUBTS, SIGNS, ROUTINE, FILLERS, AUTOMATIC),
    _words("stimulus response trigger type patient"),
)


def without_names(text: str) -> str:
    """A mark with only its known words and short codes, so that it identifies no one."""

    def mask(found: re.Match[str]) -> str:
        word = found[0]
        if word.isalpha():
            return word if len(word) <= 2 or set(words_of(word)) <= KNOWN else "…"
        return word if len(word) <= 3 else "…"

    return re.sub(r"…( …)+", "…", re.sub(r"\d+(?:[-./]\d+)*|[^\W\d_]+", mask, text))
