"""This package writes a whole policy as one ONNX graph. docs/reference/onnx.md says how to call the graph.

`graph` is the torch module that is exported, and `writer` exports and checks it. `words` adds the handling of text,
which torch lacks, and `metadata` says what the graph's inputs and outputs mean.
"""

from varq_torch.policies.onnx.metadata import describe_task as _legend  # noqa: F401  # TEMP-ALIAS
from varq_torch.policies.onnx.words import add_word_input as _take_words  # noqa: F401  # TEMP-ALIAS
from varq_torch.policies.onnx.writer import as_onnx, write_onnx

__all__ = ["as_onnx", "write_onnx"]
