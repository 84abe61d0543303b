"""Build an ONNX graph with Python's operators. The first axis of every tensor is the batch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_OPSET = 17
_IR_VERSION = 8


class Graph:
    """Collects inputs, nodes and constants.

    Attributes:
        real: The type of the numbers that are not whole, float32 or float64.
    """

    def __init__(self, real: Any) -> None:
        self.real = real
        self._checks: list[Tensor] = []
        try:
            import onnx
        except ImportError:
            raise ImportError("export needs ONNX; pip install 'lowrank-rl[onnx]'.") from None
        self._onnx: Any = onnx
        self._inputs = list[Any]()
        self._outputs = list[Any]()
        self._nodes = list[Any]()
        self._constants = list[Any]()

    def _declared(self, name: str, dtype: Any, shape: tuple[int | str, ...]) -> Any:
        return self._onnx.helper.make_tensor_value_info(name, self._type(dtype), ["batch", *shape])

    def _type(self, dtype: Any) -> int:
        return int(self._onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def input(self, name: str, dtype: Any, shape: tuple[int | str, ...]) -> "Tensor":
        """`shape` is that of one element of the batch."""
        self._inputs.append(self._declared(name, dtype, shape))
        return Tensor(self, name)

    def require(self, flags: "Tensor", name: str) -> None:
        """Have a run fail, in a node of this name, unless all the flags are true.

        ONNX has no assertion. So a false flag looks up an entry past the end of a table of one 0,
        which a runtime refuses, and each output adds what was looked up.
        """
        failures = self("ReduceSum", self.cast(self("Not", flags), np.int64), keepdims=0)
        zero = self("Gather", np.zeros(1, np.int64), failures)
        self._nodes[-1].name = name
        self._checks.append(zero)

    def require_finite(self, values: "Tensor", name: str) -> None:
        """Have a run fail if any of the values is infinite or no number."""
        self.require(self("Less", self("Abs", values), np.inf), name)

    def output(self, name: str, value: "Tensor", dtype: Any, shape: tuple[Any, ...]) -> None:
        """Give out a tensor, with that type and shape. The last one to be given comes first."""
        if not any(isinstance(side, str) for side in shape):  # a named side may have any length
            value = value.reshaped(*shape)
        value = self.cast(value, dtype)
        for zero in self._checks:
            value += self.cast(zero, dtype)
        self._nodes.append(self._onnx.helper.make_node("Identity", [value.name], [name]))
        self._outputs.insert(0, self._declared(name, dtype, shape))

    def cast(self, value: "Tensor", dtype: Any) -> "Tensor":
        """To a NumPy type."""
        return self("Cast", value, to=self._type(dtype))

    def __call__(self, operator: str, *operands: Any, **attributes: Any) -> "Tensor":
        """Apply a standard operator to tensors and arrays."""
        names = list(map(self._name, operands))
        result = f"{operator}{len(self._nodes)}"
        self._nodes.append(self._onnx.helper.make_node(operator, names, [result], **attributes))
        return Tensor(self, result)

    def top(self, value: "Tensor", count: int) -> tuple["Tensor", "Tensor"]:
        """The largest entries along the last axis, and their places."""
        results = [f"TopK{len(self._nodes)}{part}" for part in ("values", "places")]
        operands = [value.name, self._name(np.array([count], np.int64))]
        self._nodes.append(self._onnx.helper.make_node("TopK", operands, results))
        return Tensor(self, results[0]), Tensor(self, results[1])

    def in_single_precision(self, operator: str, value: "Tensor") -> "Tensor":
        """Apply an operator that runtimes have for float32 alone, as they do `Atan`."""
        return self.cast(self(operator, self.cast(value, np.float32)), self.real)

    def joined(self, parts: list["Tensor"]) -> "Tensor":
        """Side by side."""
        return self("Concat", *parts, axis=1) if parts[1:] else parts[0]

    def _name(self, operand: Any) -> str:
        if isinstance(operand, Tensor):
            return operand.name
        array = np.asarray(operand)
        name = f"constant{len(self._constants)}"
        array = array.astype(self.real) if array.dtype.kind == "f" else array
        self._constants.append(self._onnx.numpy_helper.from_array(array, name))
        return name

    def serialised(self, about: dict[str, str]) -> bytes:
        """The checked model, with `about` as its metadata."""
        helper = self._onnx.helper
        graph = helper.make_graph(
            self._nodes, "policy", self._inputs, self._outputs, self._constants
        )
        model = helper.make_model(
            graph,
            producer_name="lowrank-rl",
            ir_version=_IR_VERSION,
            opset_imports=[helper.make_opsetid("", _OPSET)],
        )
        helper.set_model_props(model, about)
        self._onnx.checker.check_model(model, full_check=True)
        return bytes(model.SerializeToString())


@dataclass(frozen=True)
class Tensor:
    """A value in a graph. Indexing it takes columns."""

    graph: Graph
    name: str

    def __add__(self, other: Any) -> "Tensor":
        return self.graph("Add", self, other)

    def __sub__(self, other: Any) -> "Tensor":
        return self.graph("Sub", self, other)

    def __mul__(self, other: Any) -> "Tensor":
        return self.graph("Mul", self, other)

    def __truediv__(self, other: Any) -> "Tensor":
        return self.graph("Div", self, other)

    def __matmul__(self, other: Any) -> "Tensor":
        return self.graph("MatMul", self, other)

    def __getitem__(self, columns: Any) -> "Tensor":
        return self.graph("Gather", self, np.array(columns, np.int64), axis=1)

    def reshaped(self, *shape: int) -> "Tensor":
        """With this shape for each element of the batch."""
        return self.graph("Reshape", self, np.array([-1, *shape], np.int64))

    def less_exactly(self, centre: Any) -> "Tensor":
        """Subtract a constant in two parts, so that its rounding swamps no small difference."""
        rounded = np.asarray(centre, self.graph.real).astype(float)
        return self.graph("Sub", self - rounded, centre - rounded)

    def clipped(self, low: Any, high: Any) -> "Tensor":
        """Within bounds."""
        return self.graph("Min", self.graph("Max", self, low), high)

    def squared_length(self) -> "Tensor":
        """Along the last axis, which is kept."""
        return self.graph("ReduceSumSquare", self, axes=[-1])
