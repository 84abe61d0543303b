"""A policy outside the package: as an ONNX file, and in words."""
