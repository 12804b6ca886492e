"""Settings for every test: no W&B server is ever contacted, and no plot opens a window."""

import os

import pytest

from support import shapes

shapes.install()
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", MPLBACKEND="agg")
os.environ.setdefault("DBCTRL_HEARTBEAT", "0")
os.environ.pop("WANDB_API_KEY", None)


@pytest.fixture(scope="session", autouse=True)
def _wandb_files_stay_out_of_home(tmp_path_factory):
    for name in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR"):
        os.environ[name] = str(tmp_path_factory.mktemp("wandb"))
