import pytest

from data_pipeline.errors import InputError
from data_pipeline.montage import (
    MONTAGES,
    choose_montage,
    derive,
    describe_montage,
    offered_by,
    own_channels,
)
from tests.data_pipeline.edf_files import BANANA, ELECTRODES


@pytest.mark.parametrize(
    ("channel", "labels", "terms"),
    [
        ("T3-T5", ("x", "T7-P7"), ((1, 1),)),
        ("T3-T5", ("P7-T7",), ((0, -1),)),
        ("T3-T5", ("P7-T7", "T7-P7"), ((1, 1),)),
        ("T4-T6", ("T8-P8-0", "T8-P8-1"), ((0, 1),)),
        ("FP1-F7", ("EEG F7-REF", "EEG FP1-REF"), ((1, 1), (0, -1))),
        ("C3-C4", ("C3-CZ", "CZ-C4"), ((0, 1), (1, 1))),
        ("C3-C4", ("C3-A2", "C4-A1"), ()),
        ("C3-C4", ("EEG C3-REF", "EEG C4-LE"), ()),
        ("FP1", ("FP1-F7", "F7-T7"), ()),
        ("C3", ("C3-A2", "C4-A1"), ((0, 1),)),
        ("O1", ("01", "02", "03"), ()),
        ("C3", ("EMG C3",), ()),
    ],
)
def test_a_channel_is_taken_turned_or_derived_but_never_across_references(channel, labels, terms):
    assert derive((channel,), labels) == ((channel, terms),)


def test_own_channels_leave_out_what_is_not_eeg():
    labels = ("EEG Fp1", "EEG T7", "SPO2", "HR", "MK", "1", "EKG EKG", "-", "EEG Fp1")
    assert own_channels(labels) == ("FP1", "T3")
    assert own_channels(("LH1", "LH2", "ECG")) == ("LH1", "LH2")


def test_montages_are_described():
    kinds = [describe_montage(labels) for labels in (BANANA, ELECTRODES, ("LH1",))]
    assert kinds == ["bipolar", "referential", "other"]


def test_any_takes_the_pairs_that_a_headset_has():
    found = derive(MONTAGES["any"], ("AF7", "AF8", "TP9", "TP10"))
    assert {name for name, terms in found if terms} == {"AF7-TP9", "AF8-TP10"}


@pytest.mark.parametrize(
    ("labels", "name", "count"),
    [
        (ELECTRODES, "tcp", 20),
        (BANANA, "double-banana", 18),
        (tuple(e for e in ELECTRODES if e[0] != "O"), "part-of-double-banana", 14),
        (("EEG",), "own", 1),
    ],
)
def test_auto_falls_back_in_order(labels, name, count):
    chosen, channels = choose_montage("auto", "tcp", offered_by([labels]), own_channels(labels))
    assert (chosen, len(channels)) == (name, count)


def test_a_few_files_without_a_channel_do_not_change_the_montage():
    has = offered_by([ELECTRODES, ELECTRODES, ELECTRODES[:-1]])
    assert choose_montage("auto", "double-banana", has, ()) == ("double-banana", BANANA)


def test_an_unknown_montage_lists_the_known():
    with pytest.raises(InputError, match=r"no montage 'banana'.*double-banana"):
        choose_montage("banana", "", bool, ())
