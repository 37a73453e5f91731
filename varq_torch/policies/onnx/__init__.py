"""This package writes a whole policy as one ONNX graph. docs/reference/onnx.md says how to call the graph.

`graph` is the torch module that is exported, and `writer` exports and checks it. `words` adds the handling of text,
which torch lacks, and `metadata` says what the graph's inputs and outputs mean.
"""

from varq_torch.policies.onnx.writer import as_onnx, write_onnx

__all__ = ["as_onnx", "write_onnx"]
