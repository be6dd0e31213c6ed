import mne
import numpy as np

import neurofm
from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from tests.support import whole


def test_runs_get_their_events_names(physionet):
    found = neurofm.inspect(physionet)
    runs = {each["run"]: each for each in found["recordings"] if each["subject"] == "S001"}
    assert (len(found["recordings"]), found["skipped"]) == (38, [])
    assert runs["1"]["events"] == {"rest": 1}
    assert runs["3"]["events"].keys() == {"rest", "left_hand_executed", "right_hand_executed"}
    assert runs["4"]["events"] == {"left_hand": 8, "rest": 15, "right_hand": 7}
    assert runs["14"]["events"].keys() == {"rest", "hands", "feet"}
    assert (runs["4"]["mains"], runs["4"]["channels"][:2]) == (60, ["FC5", "FC3"])


def test_the_store_holds_mnes_samples_in_microvolts(real_data, physionet):
    item = select([Store(physionet)], ["S003"])[0]
    raw = mne.io.read_raw_edf(real_data / "eegmmidb" / item.info().path, verbose="error")
    np.testing.assert_allclose(whole(item.recording()), raw.get_data(units="uV"), rtol=1e-6)


def test_a_file_is_stored_once_whichever_folder_names_it(real_data, tmp_path):
    neurofm.prepare(real_data / "eegmmidb/S004/S004R03.edf", out=tmp_path)
    neurofm.prepare(real_data / "eegmmidb", out=tmp_path, subjects="S004", limit=2)
    assert [each["run"] for each in neurofm.inspect(tmp_path)["recordings"]] == ["3", "4"]
