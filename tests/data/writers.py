"""Small files in the makers' formats, written from each format's description.

Each writer takes a path and (channel, time) whole microvolts. Where the format has events, it puts
one at `ONSET`.
"""

import gzip
import struct
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

import mne
import numpy as np
import scipy.io

NAMES, RATE, ONSET = ("C3", "Cz", "C4", "Pz"), 100, 200


def frames(samples, dtype):
    return np.ascontiguousarray(np.transpose(samples)).astype(dtype).tobytes()


def pulse(samples, code=1, width=1):
    return code * np.isin(np.arange(samples.shape[1]), range(ONSET, ONSET + width))


def neuroscan(path, samples, dtype="<i2", counted=True):
    header, body = bytearray(900), frames(samples * 2, dtype)
    struct.pack_into("<H4xH", header, 370, len(samples), RATE)
    struct.pack_into("<i", header, 864, samples.shape[1] * counted)
    struct.pack_into("<i", header, 886, (start := 900 + 75 * len(samples)) + len(body))
    for row, name in enumerate(NAMES):
        header += struct.pack("<10s9x2f32xf8xf", name.encode(), row % 2, row // 2, 102.4, 1)
    offset = start + (ONSET + 1) * len(body) // samples.shape[1]
    path.write_bytes(header + body + struct.pack("<BllHBcl", 1, 8, 0, 7, 0, b"\0", offset))


def ant(path, samples):
    from antio.libeep import pyeep

    channels = pyeep.create_channel_info()
    for name in NAMES:
        pyeep.add_channel(channels, name, "CPz", "uV")
    file = pyeep.write_cnt(str(path), RATE, channels, 0)
    pyeep.add_samples(file, samples.T.ravel().astype(float).tolist(), len(samples))
    pyeep.close(file)


def egi(path, samples, whole_numbers=False):
    version, bits, span, dtype = (2, 12, 2048, ">i2") if whole_numbers else (4, 0, 0, ">f4")
    when, sizes = (2020, 1, 1, 10, 0, 0, 0), (RATE, len(samples), 1, bits, span, samples.shape[1])
    rows = np.vstack([samples * (1 + whole_numbers), pulse(samples)])
    header = struct.pack(">i6hi5hih4s", version, *when, *sizes, 1, b"cue7")
    path.write_bytes(header + frames(rows, dtype))


def mff(path, samples):
    import mffpy.bin_writer

    writer, signal = mffpy.Writer(str(path)), mffpy.bin_writer.BinWriter(RATE)
    writer.addxml("fileInfo", recordTime=datetime(2020, 1, 1, 10, 0, 0, 1000, UTC))
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    signal.add_block(samples.astype(np.float32))
    writer.addbin(signal)
    writer.write()


def nihon(path, samples):
    version, content = b"EEG-1100A V01.00", bytearray(6142)
    content[:16] = content[129:145] = version
    struct.pack_into("<BI", content, 145, 1, 1024)
    struct.pack_into("<BI", content, 1024 + 17, 1, 6142)
    content += struct.pack("<B25xHI6xB", 1, RATE, samples.shape[1] * 10 // RATE, len(samples))
    content += b"".join(struct.pack("B9x", number) for number in (4, 17, 5, 18))
    counts = np.vstack([np.round(samples * 32768 / 3200) + 32768, 0 * samples[0]])
    path.write_bytes(content + frames(counts, "<u2"))
    log = bytearray(1024)
    log[:16] = version
    struct.pack_into("<BI", log, 145, 1, 1024)
    log += struct.pack("<x16sxBx20s25s", version, 1, b"7", b"000002")
    path.with_suffix(".LOG").write_bytes(log)


def persyst(path, samples):
    channels = "".join(f"{name}={n}\n" for n, name in enumerate(NAMES, start=1))
    path.write_text(
        f"[FileInfo]\nFile={path.stem}.dat\nFileType=Interleaved\nSamplingRate={RATE}\n"
        f"HeaderLength=0\nCalibration=0.5\nWaveformCount={len(samples)}\nDataType=0\n"
        "[Patient]\nFirst=\nMiddle=\nLast=\nSex=\nHand=\nID=\nBirthDate=01/01/00\n"
        f"TestDate=01/01/2020\nTestTime=10:00:00\n[ChannelMap]\n{channels}"
        "[Comments]\n2.000,0.000,0,100,7\n"
    )
    path.with_suffix(".dat").write_bytes(frames(samples * 2, "<i2"))


def curry(path, samples, order="SAMP"):
    def section(name, facts, rows=None):
        listed = f"{name} START_LIST\n{rows}\n{name} END_LIST\n" if rows else ""
        return f"\n{name} START\n{facts}\n{name} END\n{listed}"

    units = ("Year", "Month", "Day", "Hour", "Min", "Sec", "Millisec")
    header = section(
        "DATA_PARAMETERS",
        f"FileVersion = 804\nNumSamples = {samples.shape[1]}\nNumChannels = {len(samples)}\n"
        f"NumTrials = 1\nSampleFreqHz = {RATE}\nSampleTimeUsec = {1e6 / RATE}\n"
        f"DataFormat = FLOAT\nDataSampOrder = {order}\nDataByteOrder = INTEL\nAmplifierInfo = \n"
        + "".join(f"Start{unit} = 1\n" for unit in units),
    )
    header += section("DEVICE_PARAMETERS", f"DataUnit = uV\nNumChanThisGroup = {len(samples)}")
    header += section("IMPEDANCE_VALUES", "", "5 " * len(samples))
    places = "65 10 60\n0 10 90\n-65 10 60\n0 70 60"
    labels = section("LABELS", "", "\n".join(NAMES)) + section("SENSORS", "", places)
    events = section("NUMBER_LIST", "", f"{ONSET} 0 7 0 {ONSET} {ONSET} 0 0 0 0 0")
    events += section("REMARK_LIST", "", " ")
    parts = {".cdt.dpa": header + labels, ".cdt.cef": events}
    if path.suffix == ".dat":
        parts = {".dap": header, ".rs3": labels, ".cef": events}
    for ending, text in parts.items():
        path.with_suffix(ending).write_text(text)
    path.write_bytes(frames(samples, "<f4"))


def bci2000(path, samples):
    n = len(samples)
    header = (
        f"BCI2000V= 1.1 HeaderLen= 1024 SourceCh= {n} StatevectorLen= 1 DataFormat= int16\r\n"
        "[ State Vector Definition ]\r\nStimulusCode 8 0 0 0\r\n[ Parameter Definition ]\r\n"
        f"Source int SamplingRate= {RATE}Hz 256Hz 1 %\r\n"
        f"Source list ChannelNames= {n} {' '.join(NAMES)} % % %\r\n"
        f"Source floatlist SourceChOffset= {n} {'10 ' * n}0 % %\r\n"
        f"Source floatlist SourceChGain= {n} 0.5 0.5muV 0.0005mV 0.5 1 % %\r\n"
    )
    rows = np.zeros(samples.shape[1], [("eeg", "<i2", n), ("state", "u1")])
    rows["eeg"], rows["state"] = samples.T * 2 + 10, pulse(samples, 7, 20)
    path.write_bytes(header.encode().ljust(1024, b"\n") + rows.tobytes())


def nicolet(path, samples):
    path.with_suffix(".head").write_text(
        f"start_ts=2020-01-01 10:00:00.000\nnum_samples={samples.shape[1]}\nsample_freq={RATE}\n"
        f"conversion_factor=0.5\nnum_channels={len(samples)}\nelec_names=[{','.join(NAMES)}]\n"
    )
    path.write_bytes(frames(samples * 2, "<i2"))


def enobio(path, samples):
    montage = "".join(f"<Channel{n}>{name}</Channel{n}>" for n, name in enumerate(NAMES, start=1))
    header = (
        "<nedf><NEDFversion>1.4</NEDFversion><NumberOfChannelsOfAccelerometer>3"
        f"</NumberOfChannelsOfAccelerometer><EEGSettings><TotalNumberOfChannels>{len(samples)}"
        f"</TotalNumberOfChannels><EEGSamplingRate>{RATE}</EEGSamplingRate><NumberOfRecordsOfEEG>"
        f"{samples.shape[1]}</NumberOfRecordsOfEEG><EEGMontage>{montage}</EEGMontage>"
        "</EEGSettings></nedf>"
    )
    words = frames(np.round(samples * 6 * 8388607 / 2.4e6), ">i4")
    counts = np.frombuffer(words, "u1").reshape(-1, len(samples), 4)[..., 1:]  # of 24 bits
    codes = pulse(samples, 7).astype(">i4").view("u1").reshape(-1, 4)
    fives = np.hstack([counts.reshape(len(codes), -1), codes]).reshape(len(codes) // 5, -1)
    path.write_bytes(
        header.encode().ljust(10240, b"\0") + np.pad(fives, [(0, 0), (6, 0)]).tobytes()
    )


def eximia(path, samples):
    counts = np.round(samples / (5000 / 65535))
    path.write_bytes(frames(np.vstack([np.zeros((4, samples.shape[1])), counts]), "<i2"))


def v_amp(path, samples):
    """BrainVision's, with a channel more in its samples than in its header."""
    channels = "".join(f"Ch{n}={name},,0.5,µV\n" for n, name in enumerate(NAMES, start=1))
    common = f"[Common Infos]\nCodepage=UTF-8\nDataFile={path.stem}.eeg\n"
    path.write_text(
        f"Brain Vision V-Amp Data Header File Version 1.0\n{common}MarkerFile={path.stem}.amrk\n"
        f"DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels={len(samples)}\n"
        f"SamplingInterval={10**6 // RATE}\n[Binary Infos]\nBinaryFormat=INT_16\n"
        f"[Channel Infos]\n{channels}"
    )
    path.with_suffix(".amrk").write_text(
        f"Brain Vision V-Amp Data Marker File Version 1.0\n{common}"
        f"[Marker Infos]\nMk1=Stimulus,S  7,{ONSET + 1},1,0\n"
    )
    path.with_suffix(".eeg").write_bytes(frames(np.vstack([samples * 2, samples[0]]), "<i2"))


def xdf_stream(number, kind, rows, stamps, rate=0, labels=(), unit="microvolts"):
    """The chunks of one stream. `rows` holds a list of numbers, or a text, for each stamp."""

    def chunk(tag, content):
        return struct.pack("<BIHI", 4, len(content) + 6, tag, number) + content

    is_text = isinstance(rows[0], str)
    channels = "".join(f"<channel><label>{n}</label><unit>{unit}</unit></channel>" for n in labels)
    header = (
        f"<info><name>{kind}{number}</name><type>{kind}</type><nominal_srate>{rate}</nominal_srate>"
        f"<channel_count>{1 if is_text else len(rows[0])}</channel_count><channel_format>"
        f"{'string' if is_text else 'float32'}</channel_format><desc><channels>{channels}"
        "</channels></desc></info>"
    )
    values = (bytes([1, len(r)]) + r.encode() if is_text else frames(r, "<f4") for r in rows)
    body = b"".join(struct.pack("<Bd", 8, at) + v for at, v in zip(stamps, values, strict=True))
    return chunk(2, header.encode()) + chunk(3, struct.pack("<BI", 4, len(rows)) + body)


def xdf(path, samples, stamps=None, markers=((502.0, "7"),), more=b""):
    stamps = 500 + np.arange(samples.shape[1]) / RATE if stamps is None else stamps
    title = b"<info><version>1.0</version></info>"
    content = b"XDF:" + struct.pack("<BIH", 4, len(title) + 2, 1) + title
    content += xdf_stream(1, "Markers", [m for _, m in markers], [at for at, _ in markers])
    content += more + xdf_stream(2, "EEG", samples.T, stamps, RATE, NAMES)
    path.write_bytes(content if path.suffix == ".xdf" else gzip.compress(content))


def bnci(path, samples):
    run = {"X": samples.T.astype(float), "fs": RATE, "trial": [ONSET + 1], "y": [7]}
    scipy.io.savemat(path, {"data": run | {"channels": np.array(NAMES, object)}})


def table(path, samples):
    """NumPy compresses it as the ending says."""
    rows = np.vstack([np.arange(samples.shape[1]) / RATE, samples, pulse(samples, 7)]).T
    np.savetxt(path, rows, "%g", "\t", header="\t".join(["time", *NAMES, "marker"]), comments="")


def epochs(path, samples, tmin=-0.5):
    """Trials of 2 s, of two classes in turn."""
    trials = samples.reshape(len(samples), -1, 2 * RATE).swapaxes(0, 1) * 1e-6
    events = [[2 * RATE * n + 50, 0, 1 + n % 2] for n in range(len(trials))]
    with mne.use_log_level("error"):
        info = mne.create_info(list(NAMES), RATE, "eeg")
        cut = mne.EpochsArray(trials, info, np.array(events), tmin, {"left": 1, "right": 2})
        cut.save(path) if ".fif" in path.name else cut.export(path)


class Maker(NamedTuple):
    """A file's name, its writer, and what must be read from it."""

    name: str
    write: object
    event: str | None = "7"
    channels: tuple = NAMES
    n_channels: int = len(NAMES)
    rate: int = RATE


NUMBERED = ("E1", "E2", "E3", "E4")
MAKERS = [
    Maker("neuroscan.cnt", neuroscan),
    Maker("neuroscan32.cnt", partial(neuroscan, dtype="<i4")),
    Maker("uncounted16.cnt", partial(neuroscan, counted=False)),
    Maker("uncounted32.cnt", partial(neuroscan, dtype="<i4", counted=False)),
    Maker("ant.cnt", ant, None),
    Maker("egi.raw", egi, "cue7", NUMBERED),
    Maker("egi16.raw", partial(egi, whole_numbers=True), "cue7", NUMBERED),
    Maker("egi.mff", mff, None, NUMBERED, 33),
    Maker("nihon.EEG", nihon),
    Maker("persyst.lay", persyst),
    Maker("curry8.cdt", curry),
    Maker("curry7.dat", curry),
    Maker("bci2000.dat", bci2000),
    Maker("nicolet.data", nicolet, None),
    Maker("enobio.nedf", enobio),
    Maker("eximia.nxe", eximia, None, ("Fp1", "Fpz", "Fp2", "AF1"), 60, 1450),
    Maker("vamp.ahdr", v_amp, "Stimulus/S  7"),
    *(Maker(f"lsl.{ending}", xdf) for ending in ("xdf", "xdfz", "xdf.gz")),
    Maker("bnci.mat", bnci),
    *(Maker(f"table.{ending}", table) for ending in ("txt", "csv.gz", "tsv.bz2", "txt.xz")),
]
