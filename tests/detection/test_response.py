import json

import numpy as np
import pytest
import torch

from dbctrl.detection.response import Detector
from dbctrl.errors import InputError

PLAIN = {
    "gain": [[-2e-3, 4e-4], [30.0, 500.0]],
    "offset": [0.4, -900.0],
    "memory": [[[0.6, 1e-7], [2e3, 0.8]], [[-0.1, 0.0], [0.0, -0.2]]],
    "period": 0.02,
}


def increments():
    return torch.randn(3, 17, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def test_it_stores_what_the_recursion_says():
    y, (gain, offset, memory) = increments(), (np.array(PLAIN[k]) for k in list(PLAIN)[:3])
    constant = (np.eye(2) - memory.sum(0)) @ offset
    x = [np.tile(offset, (3, 1))] * 2
    for sample in y.numpy().transpose(1, 0, 2):
        x.append(x[-1] @ memory[0].T + x[-2] @ memory[1].T + sample @ gain.T + constant)
    stored = Detector.from_plain(PLAIN, 2).store(y)[0]
    np.testing.assert_allclose(stored, np.stack(x[2:], 1), rtol=1e-11)


@pytest.mark.parametrize("plain", [PLAIN, {"gain": -3}, {"memory": 0.5, "offset": [1, 2]}])
def test_whitening_undoes_it_in_blocks_of_any_length(plain):
    detector, y = Detector.from_plain(plain, 2), increments()
    ahead = behind = torch.zeros(3, detector.memory_size)
    whole = detector.store(y)[0]
    for block, wanted in zip(y.split([1, 0, 5, 11], 1), whole.split([1, 0, 5, 11], 1), strict=True):
        stored, ahead = detector.store(block, ahead)
        found, behind = detector.whiten(stored, behind)
        torch.testing.assert_close(stored, wanted)
        torch.testing.assert_close(found, block)
        torch.testing.assert_close(ahead, behind)


def test_it_survives_json():
    detector = Detector.from_plain(PLAIN, 2)
    assert json.loads(json.dumps(detector.to_plain())) == PLAIN
    assert Detector.from_plain(detector.to_plain(), 2).same_as(detector)
    assert not Detector.from_plain(PLAIN | {"memory": []}, 2).same_as(detector)


@pytest.mark.parametrize(
    ("plain", "words"),
    [
        ({"gains": 1}, "keys gain, offset"),
        (3, "give a mapping"),
        ({"gain": [[1, 2], [2, 4]]}, "cannot be inverted"),
        ({"gain": [1, 0]}, "cannot be inverted"),
        ({"gain": [1, 2, 3]}, r"an array \[2\]"),
        ({"offset": "much"}, "detector.offset=much"),
        ({"memory": [0.5, float("nan")]}, r"memory\[1\]"),
        ({"period": 0}, "positive"),
    ],
)
def test_a_bad_detector_is_refused(plain, words):
    with pytest.raises(InputError, match=words):
        Detector.from_plain(plain, 2)
