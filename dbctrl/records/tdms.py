"""Records in LabVIEW's TDMS files, which npTDMS reads and scales. A group is a table."""

from pathlib import Path
from typing import TYPE_CHECKING

from dbctrl.errors import InputError, import_extra
from dbctrl.records.archive import as_input_error
from dbctrl.records.columns import table_series
from dbctrl.records.frame import Frame
from dbctrl.records.oscilloscope import Preamble
from dbctrl.records.series import Request, Series
from dbctrl.records.shots import joined_tables
from dbctrl.solvers.memory import require_memory

if TYPE_CHECKING:
    from nptdms import TdmsChannel


def tdms_series(path: Path, request: Request) -> Series:
    library = import_extra("nptdms", "tdms")
    require_memory({f"split {path} into files of fewer trajectories": 8 * path.stat().st_size})
    with as_input_error(path, "TDMS"), path.open("rb") as opened:
        file = library.TdmsFile.read(opened)
        if file.file_status.incomplete_final_segment:
            raise EOFError("its last segment is cut short")
        groups = {group.name: [c for c in group.channels() if len(c)] for group in file.groups()}
        if not any(groups.values()):
            raise EOFError("it holds no samples")

        def read(name: str, request: Request) -> Series:
            title, channels = f"{path}, group {name!r}", groups[name]
            if not (asked := request.among([c.name for c in channels]).channels):
                channels = [c for c in channels if 8 * len(c) > sizes[name]]  # and no settings
            names, columns = [c.name for c in channels], [c[:] for c in channels]
            taken = [c for c in channels if c.name in asked] or channels
            return table_series(Frame(title, names, columns, _waveform(taken, title)), request)

        group, _, channel = (request.dataset or "").strip("/").partition("/")
        if channel and request.dataset not in groups:
            request = request.choosing(group, [channel])
        sizes = {name: max(map(len, channels), default=0) for name, channels in groups.items()}
        return joined_tables(sizes, read, request, str(path), "group")


def _waveform(channels: list["TdmsChannel"], title: str) -> Preamble:
    timed = [channel.properties for channel in channels if "wf_increment" in channel.properties]
    timings = {(float(p["wf_increment"]), float(p.get("wf_start_offset", 0))) for p in timed}
    if len(timings) > 1:
        raise InputError(
            f"{title} has channels with different periods or first times, {sorted(timings)[:4]}; "
            "choose those that were measured together with channels="
        )
    dt, first = timings.pop() if timings else (1.0, 0.0)
    if dt == 1:  # LabVIEW's value where none was set
        return Preamble()
    return Preamble(dt, str(timed[0].get("wf_xunit_string") or "s"), first)
