"""The columns of a system's record."""

from dbctrl.detection.base import Detection
from dbctrl.detection.homodyne import Homodyne
from dbctrl.model.system import System


def detections(system: System, period: float) -> list[Detection]:
    """One for each monitored channel."""
    rates = system.rates.detach()
    return [Homodyne(float(rates[..., k].mean()), period) for k in system.monitored]
