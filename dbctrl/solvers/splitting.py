"""The maps that make up the middle of a step, with their matrices. The kernels read them too."""

from collections.abc import Sequence

from dbctrl.detection.channels import Channels
from dbctrl.detection.counting import CountingMap
from dbctrl.detection.homodyne import DiagonalMap, ExponentialMap, HomodyneMap, RouchonMap
from dbctrl.detection.unmonitored import UnmonitoredMap
from dbctrl.solvers.base import Model


class Splitting:
    """The homodyne map, one for each counted channel, and the unmonitored map of what is left."""

    def __init__(
        self, model: Model, channels: Channels, lossy: Sequence[int] | None = None
    ) -> None:
        self.diffusive = [k for k in range(model.records) if k not in model.counted]
        self.homodyne: HomodyneMap | None = None
        if model.exact:
            exact = channels.select(range(model.exact))
            if model.eigenvalues is None:
                self.homodyne = ExponentialMap(exact, model.records)
            else:
                self.homodyne = DiagonalMap(exact, model.records, model.eigenvalues)
        elif self.diffusive:
            self.homodyne = RouchonMap(channels.select(self.diffusive))
        self.counting = [
            CountingMap(
                channels.select([k]), None if model.ket else model.dark_rates[:, k] * model.step
            )
            for k in model.counted
        ]
        lossy = model.lossy if lossy is None else lossy
        self.unmonitored = UnmonitoredMap(channels.select(lossy)) if lossy else None
