"""The maps that make up the middle of a step, with their matrices. The kernels read them too."""

from dbctrl.detection.channels import Channels
from dbctrl.detection.homodyne import DiagonalMap, ExponentialMap, HomodyneMap, RouchonMap
from dbctrl.detection.unmonitored import UnmonitoredMap
from dbctrl.solvers.base import Model


class Splitting:
    """The monitored map, and the unmonitored one of all that it leaves out. Either may be None."""

    def __init__(self, model: Model, channels: Channels) -> None:
        exact = channels.select(range(model.exact))
        self.homodyne: HomodyneMap | None = None
        if model.eigenvalues is not None:
            self.homodyne = DiagonalMap(exact, model.records, model.eigenvalues)
        elif model.exact:
            self.homodyne = ExponentialMap(exact, model.records)
        elif model.records:
            self.homodyne = RouchonMap(channels.select(range(model.records)))
        lossy = model.lossy
        self.unmonitored = UnmonitoredMap(channels.select(lossy)) if lossy else None
