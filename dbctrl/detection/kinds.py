"""The columns of a system's record."""

from dbctrl.detection.base import Detection
from dbctrl.detection.counting import Counting
from dbctrl.detection.discrete import Discrete
from dbctrl.detection.homodyne import Homodyne
from dbctrl.model.measurement import Measurement
from dbctrl.model.operators import norm_bound
from dbctrl.model.system import System


def detections(system: System, period: float) -> list[Detection]:
    """One for each monitored channel, and then one for each discrete measurement."""
    columns: list[Detection] = []
    for k in system.monitored:
        channel = system.rows[k]
        rate = channel.typical_rate() / len(channel.phasors)
        if channel.counting:
            bright = float(channel.efficiency.detach().mean()) * norm_bound(channel.operator) ** 2
            dark = float(channel.dark_rate.detach().mean())
            columns.append(Counting((rate * bright + dark) * period))
        else:
            columns.append(Homodyne(rate, period))
    measurements = [m for m in system.operations if isinstance(m, Measurement)]
    return columns + [Discrete(measurement.reported) for measurement in measurements]
