import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurofm.signal import electrodes
from neurofm.signal.electrodes import canonical, electrode, standard_positions
from neurofm.signal.layout import layout
from tests.support import TUH_REF

OLD = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}


@pytest.mark.parametrize(
    ("label", "name"),
    [
        *[
            (label, "Fp1")
            for label in ("EEG FP1-REF", "EEG FP1-LE", "Fp1.", "FP1", "fp1", "EEG-Fp1")
        ],
        *[
            ("T3", "T7"),
            ("EEG T6-REF", "P8"),
            ("Fcz.", "FCz"),
            ("C3..", "C3"),
            ("EEG T1-REF", "T1"),
        ],
        *[("EEG FP1-F7", "Fp1-F7"), ("T3-T5", "T7-P7"), ("EEG 28-REF", "28"), ("E17", "E17")],
    ],
)
def test_one_name_for_an_electrode(label, name):
    assert canonical(label) == name


@given(
    st.sampled_from(sorted(standard_positions())),
    st.sampled_from([str, str.upper, str.lower]),
    st.sampled_from(["", "EEG ", "eeg_", " "]),
    st.sampled_from(["", ".", "..", "-REF", "-LE", "-Ref ", "-Avg"]),
)
def test_every_electrode_survives_every_spelling(name, case, prefix, suffix):
    assert electrode(prefix + case(name) + suffix) == OLD.get(name, name)
    assert layout([prefix + case(name) + suffix]).eeg == {0: OLD.get(name, name)}


@given(st.lists(st.text(max_size=12), max_size=6))
def test_any_labels_are_sorted_without_overlap(labels):
    found = layout(labels)
    assert not found.eeg.keys() & found.eog.keys()
    assert all([*found.eeg.values(), *found.eog.values()])


def test_a_clinical_file():
    scalp = ["FP1", "FP2", "F3", "F4", "C3", "C4", "T3", "A1", "T1"]
    labels = [f"EEG {name}-REF" for name in (*scalp, "ROC", "LOC", "EKG1", "PG1", "SP2", "28")]
    found = layout([*labels, "PHOTIC-REF", "IBI", "BURSTS", "SUPPR", "EEG A2-A1", "ECG ECG"])
    assert list(found.eeg.values()) == ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "T7", "A1", "T1"]
    assert found.eog == {9: "ROC", 10: "LOC"}


@pytest.mark.parametrize(
    "label",
    ["ECG", "EEG EKG1-REF", "PHOTIC PH", "Marker0", "Status", "STI 014", "Right AUX", "EMG1"],
)
def test_other_signals_never_pass_as_eeg(label):
    for cap in (["C3", "C4"], ["E1", "E2"], []):
        labels = [*cap, label]
        assert list(layout(labels, ["eeg"] * len(labels)).eeg.values()) == cap


def test_a_cap_with_its_own_names_keeps_them():
    labels = [f"{row}{n}" for row in "ABCD" for n in range(1, 33)]
    found = layout(labels)
    assert list(found.eeg.values()) == labels
    assert not found.standard  # its C3 is not the 10-05 system's


def test_bipolar_channels_stay_and_a_common_reference_goes():
    assert list(layout(["FP1-F7", "F7-T3", "T3-T5"]).eeg.values()) == ["Fp1-F7", "F7-T7", "T7-P7"]
    found = layout(["C3-A1", "C4-A1", "O1-A1"])
    assert (list(found.eeg.values()), found.reference) == (["C3", "C4", "O1"], "A1")


def test_a_sleep_study_keeps_only_its_eeg():
    others = ["Position", "Light", "Sound", "Nasal", "CPAP"]
    assert list(layout(["C3", "C4", *others]).eeg.values()) == ["C3", "C4"]
    assert list(layout(["EEG C3-A2", "EEG C4-A1", "A1", "A2"]).eeg.values()) == ["C3-A2", "C4-A1"]


def test_an_amplifiers_many_spare_inputs_do_not_make_a_numbered_cap():
    found = layout([*TUH_REF, *(f"EEG {n}-REF" for n in range(26, 129))])
    assert found == layout(TUH_REF)


def test_the_vocabulary_is_mnes():
    assert electrodes._vocabulary().keys() == {n.upper() for n in electrodes.standard_positions()}
    assert {*electrodes._vocabulary().values()} <= electrodes.standard_positions().keys()


@given(
    st.sampled_from(sorted(standard_positions())),
    st.sampled_from(["M1", "a2", "Cz"]),
    st.sampled_from(["-", ":", "_", "", " - ", "/", " "]),
    st.sampled_from(["{}", "EEG {}", "{}[1]", "{} (12)"]),
)
def test_every_pair_survives_every_spelling(first, second, between, form):
    assert (
        canonical(form.format(first + between + second))
        == f"{electrode(first)}-{electrode(second)}"
    )
    assert electrode(form.format(first)) == electrode(first)


@pytest.mark.parametrize("named", ["C4-M1", "C3-M2 C4-M1", "Fz C3-M2 C4-M1", "TP9 AF7 AF8 TP10"])
@pytest.mark.parametrize("spare", ["{}", "Ch{}", "Optics{}", "Sensor {}", "X{}", "DC{:02d}"])
def test_numbered_inputs_never_outvote_electrodes(named, spare):
    found = layout([*named.split(), *(spare.format(n) for n in range(1, 17))])
    assert (list(found.eeg.values()), found.standard) == (named.split(), True)


@pytest.mark.parametrize(
    ("labels", "eeg", "eog"),
    [
        ("E1 E2 C3 C4 M1", "C3 C4 M1", "E1 E2"),
        ("E1-M2 E2:M1 C4:M1 Fz", "C4-M1 Fz", "E1-M2 E2:M1"),
        ("E1 E2 E3 Cz", "E1 E2 E3 Cz", ""),
        ("Fz Cz C3-M2", "Fz Cz C3-M2", ""),
        ("C3 C4 C3-C4", "C3 C4", ""),
        ("EEG(sec) EEG SaO2 POSITION EOG(L)", "EEG(sec) EEG", "EOG(L)"),
        ("F7-CS2 T7-CS2 - ECG", "F7 T7", ""),
        ("C3 C4 C3_CQ C4_CQ", "C3 C4", ""),
        ("1 2 3 4 M1 M2", "1 2 3 4 M1 M2", ""),
        ("Fz 24 25 26", "Fz", ""),
        ("C3A2 C4A1 LOCA2 AC1 AC2 AC3", "C3-A2 C4-A1", "LOCA2"),
        ("C4-M1 C3-LER C4-LER", "C4-M1 C3 C4", ""),
        ("C3-A2 E3 E4 E5", "C3-A2 E3 E4 E5", ""),
    ],
)
def test_a_sleep_labs_channels(labels, eeg, eog):
    found = layout(labels.split())
    assert (list(found.eeg.values()), list(found.eog.values())) == (eeg.split(), eog.split())
