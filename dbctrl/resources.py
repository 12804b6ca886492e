"""Where the shipped configs and policies are: inside the package in a wheel, else beside it."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent


def _shipped(name: str) -> Path:
    inside = _PACKAGE / name
    return inside if inside.is_dir() else _PACKAGE.parent / name


def conf_folder() -> Path:
    return _shipped("conf")


def checkpoints_folder() -> Path:
    return _shipped("checkpoints")
