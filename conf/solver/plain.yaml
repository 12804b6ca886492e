# The Kraus step in plain PyTorch, on any device.
name: plain
