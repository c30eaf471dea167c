"""A PyTorch module that the user wrote: building it, storing it as arrays, and holding it to its contract."""

import inspect
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import numpy as np
import torch
from torch import Tensor, nn

from dense_ml.arrays import Array, random_stream
from dense_ml.errors import listing, suggest
from dense_ml.models.exporting import export_graph
from dense_ml.models.graph import COLUMNS, GRAPH, Graph
from dense_ml.models.module_file import ModuleError, blaming, run_file, source_digest
from dense_ml.settings import ModelSettings

_SOURCE = "module.source"
_STATE = "module.state."
_PROBE_FRAMES = 64
# As a share of the largest signal. Rounding in single precision stays well below it.
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class OwnModule:
    """The class that `settings.family` names. Each method raises ModuleError if the class is at fault."""

    settings: ModelSettings
    path: Path
    kind: type[nn.Module]
    source: str  # a digest of the code, as it was when it was run

    @classmethod
    def load(cls, settings: ModelSettings, file: str | None) -> "OwnModule":
        """Run the file, which must come from the user's own config, and find the class in it."""
        name = settings.family
        if not file:
            raise ModuleError(
                f"Training a {name} model needs that class, and a version holds no code. Set training.module_file to "
                "the Python file that defines it."
            )
        path = Path(file)
        source = source_digest(path)
        members = vars(run_file(path)).items()
        kinds = {key: value for key, value in members if isinstance(value, type) and issubclass(value, nn.Module)}
        if name not in kinds:
            raise ModuleError(
                f"{path} has no subclass of torch.nn.Module named '{name}'.{suggest(name, kinds)} It has: "
                f"{listing(kinds) or 'none'}. Correct the family's name, or training.module_file."
            )
        return cls(settings, path, kinds[name], source)

    def build(self, inputs: int) -> nn.Module:
        """Return an untrained module. It is given `inputs`, `width`, and each other model setting that it names."""
        optional = self.settings.model_dump(exclude={"family", "width"})
        signature = inspect.signature(self.kind)
        arguments = {"inputs": inputs, "width": self.settings.width}
        arguments |= {key: value for key, value in optional.items() if key in signature.parameters}
        cure = f"Its __init__ must take inputs and width, and may take {listing(optional)}. Give any other a default."
        with self._blaming("does not take its arguments", cure):
            signature.bind(**arguments)
        with self._blaming(f"cannot be built with {arguments}", "Correct it, or change those settings."):
            module = self.kind(**arguments)
        # This also gives lazy layers their weights.
        self._evaluate(module, _probe(inputs))
        return module

    def call(self, module: nn.Module, features: Tensor) -> Tensor:
        """Return the module's signals (frames, width) for features (frames, inputs)."""
        wanted = (len(features), self.settings.width)
        cure = f"Its forward must take one tensor (frames, inputs), and return float32 (frames, width), here {wanted}."
        with self._blaming(f"fails on features of shape {tuple(features.shape)}", cure):
            signals = module(features)
        if not isinstance(signals, Tensor):
            raise self._error(f"returns a {type(signals).__name__}. {cure}")
        if signals.shape != wanted or signals.dtype != torch.float32:
            raise self._error(f"returns {signals.dtype} of shape {tuple(signals.shape)}. {cure}")
        return signals

    def stored(self, module: nn.Module, columns: Array) -> dict[str, Array]:
        """Return the arrays that a network keeps of the module: the graph to serve, and the state to train further."""
        probe = _probe(len(columns))
        expected = self._evaluate(module.cpu(), probe)
        cure = "Use PyTorch's own operations, x.shape[0] for len(x), and torch.where for an `if` on a tensor's values."
        with self._blaming("cannot be exported to ONNX", cure):
            weights = {_key(name): value.numpy().copy() for name, value in module.state_dict().items()}
            weights[GRAPH] = export_graph(module, torch.tensor(probe[:8]))
            graph = Graph(weights)
            together = graph.run(probe)
            singly = np.vstack([graph.run(frame[None]) for frame in probe])
        if not (_agree(together, expected) and _agree(singly, expected)):
            raise self._error(
                "gives other signals once it is exported to ONNX. In eval mode, its forward must draw no random "
                "numbers, keep no state between calls, and treat each frame by itself."
            )
        return weights | {COLUMNS: columns, _SOURCE: np.frombuffer(self.source.encode(), np.uint8).copy()}

    def restored(self, weights: dict[str, Array]) -> nn.Module:
        """Return the module with a network's stored state. It must still compute what that network's graph does."""
        module = self._rebuilt(weights)
        if module is None:
            raise self._error(
                "no longer computes what it did when this version was trained. Restore the class as it was, or train "
                "a new version with `dense train`."
            )
        return module

    def rehearse(self, inputs: int) -> None:
        """Take an untrained module through all that a trained one must do."""
        probe = _probe(inputs)
        module = self.build(inputs)
        if not np.isfinite(self._evaluate(module, probe)).all():
            raise self._error("gives NaN or infinity. Its forward must take features of either sign, and zeros.")
        signals = self.call(module.train(), torch.tensor(probe, requires_grad=True).clone())
        with self._blaming("has no gradient", "Keep its forward differentiable, and change no tensor in place."):
            signals.sum().backward()
        if self._rebuilt(self.stored(module, np.arange(inputs))) is None:
            raise self._error(
                "cannot be rebuilt from its state_dict. Keep its layers in attributes or an nn.ModuleList, and its "
                "random tensors in parameters or buffers."
            )

    def _rebuilt(self, weights: dict[str, Array]) -> nn.Module | None:
        """Return a new module with the stored state, or None if the state does not fit or gives other signals."""
        probe = _probe(len(weights[COLUMNS]))
        module = self.build(probe.shape[1])
        shapes = {_key(name): tuple(value.shape) for name, value in module.state_dict().items()}
        if shapes != {key: values.shape for key, values in weights.items() if key.startswith(_STATE)}:
            return None
        module.load_state_dict({name: torch.tensor(weights[_key(name)]) for name in module.state_dict()})
        return module if _agree(self._evaluate(module, probe), Graph(weights).run(probe)) else None

    def _evaluate(self, module: nn.Module, probe: Array) -> Array:
        with torch.no_grad():
            return self.call(module.eval(), torch.tensor(probe)).detach().numpy()

    def _blaming(self, problem: str, cure: str) -> AbstractContextManager[None]:
        return blaming(self.path, f"{self.settings.family} {problem}", cure)

    def _error(self, problem: str) -> ModuleError:
        return ModuleError(f"{self.path}: {self.settings.family} {problem}")


def _probe(inputs: int) -> Array:
    """Return frames (frames, inputs) like scaled features, from the mean itself to three times the usual spread."""
    sizes = np.linspace(0, 3, _PROBE_FRAMES)[:, None]
    return (sizes * random_stream(0, "module probe").standard_normal((_PROBE_FRAMES, inputs))).astype(np.float32)


def _agree(signals: Array, expected: Array) -> bool:
    return signals.shape == expected.shape and np.abs(signals - expected).max() <= _TOLERANCE * np.abs(expected).max()


def _key(name: str) -> str:
    """Return the stored name of a tensor. A model's file gives slashes, and some last words, a meaning of their own."""
    return f"{_STATE}{quote(name, safe='')}.values"
