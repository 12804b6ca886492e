"""The filter in real arithmetic and without branches, as ONNX and fixed point need it."""
