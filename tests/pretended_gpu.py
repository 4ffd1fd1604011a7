"""A GPU for machines without one: tensors hold real CPU numbers, and claim to be on `cuda`.

It refuses what CUDA refuses of their places, and counts uploads and the numbers that the host waits
for. It runs no CUDA kernel.
"""

from collections import Counter
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode
from torch.utils import checkpoint
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

aten = torch.ops.aten
DEVICE = torch.device("cuda", 0)
CLAIMS = {"device": DEVICE, "is_cuda": True, "is_cpu": False}
MOVES = {"to", "cuda", "cpu", "type_as"}
FROM_DATA = {"tensor", "as_tensor", "asarray", "new_tensor", "sparse_csr_tensor"}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
READING = {aten._local_scalar_dense, aten.item, aten.is_nonzero}

_marked = {}


def tensors_in(values):
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (list, tuple)):
            found += tensors_in(value)
    return found


def memory_of(tensor):
    """The mark is on the storage, so views and `.data` share it."""
    if tensor.is_sparse_csr:
        with torch._C._DisableTorchDispatch():
            tensor = tensor.values()
    return tensor.untyped_storage()


def on_gpu(tensor):
    return memory_of(tensor)._cdata in _marked


def mark(tensor):
    """A weak reference keeps the storage's address from being used again."""
    memory = memory_of(tensor)
    _marked[memory._cdata] = StorageWeakRef(memory)


class PretendedGpu(TorchFunctionMode):
    """Sees calls as Python makes them, and so where each result is meant to be."""

    def __init__(self):
        super().__init__()
        self.free_bytes, self.uploads, self.waits = 16 * 2**30, Counter(), 0
        # Where the call under way puts new tensors, and whether it named that place itself.
        self.making_on_gpu = self.asked = False

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        was_on_gpu = any(map(on_gpu, tensors_in([*args, *kwargs.values()])))
        if name == "__get__" and was_on_gpu:
            attribute = getattr(function.__self__, "__name__", "")
            if attribute in CLAIMS:
                return CLAIMS[attribute]
        if name in ("numpy", "__array__") and was_on_gpu:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name == "cuda":
            function = Tensor.cpu
        if name == "pin_memory":
            return args[0]
        if name == "_parse_to":
            return function(*args, **kwargs)

        place = {"cuda": "cuda", "cpu": "cpu"}.get(name, kwargs.get("device"))
        if name in ("to", "type_as") and len(args) > 1 and not isinstance(args[1], torch.dtype):
            place = args[1]
            if isinstance(place, Tensor):
                place = DEVICE if on_gpu(place) else place.device
            elif torch.device(place).type == "cuda":
                args = (args[0], "cpu", *args[2:])
        to_gpu = was_on_gpu if place is None else torch.device(place).type == "cuda"
        if to_gpu and kwargs.get("device") is not None:
            kwargs["device"] = "cpu"
        if to_gpu and kwargs.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        if name in MOVES or name in FROM_DATA:
            source = args[name == "new_tensor"]
            from_gpu = isinstance(source, Tensor) and on_gpu(source)
            if from_gpu != to_gpu:
                with torch._C._DisableTorchDispatch():
                    result = function(*args, **kwargs).clone()
                if to_gpu:
                    mark(result)
                    self.uploads[name] += 3 if result.is_sparse_csr else 1
                return result
        before = self.making_on_gpu, self.asked
        self.making_on_gpu, self.asked = to_gpu, place is not None
        try:
            return function(*args, **kwargs)
        finally:
            self.making_on_gpu, self.asked = before

    @contextmanager
    def set_aside(self):
        """For runs on the CPU, which the modes would only slow."""
        with torch._C.DisableTorchFunction(), _disable_current_modes():
            yield


class Kernels(TorchDispatchMode):
    """Sees every kernel, those of a backward pass too, and keeps results beside their inputs."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and the guard against it is slow

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            kwargs, kernel, gpu = kwargs or {}, function.overloadpacket, self.gpu
            given = tensors_in([*args, *kwargs.values()])
            addresses = [memory_of(tensor)._cdata for tensor in given]
            there = [address in _marked for address in addresses]
            left = [t for t, is_there in zip(given, there, strict=True) if t.ndim and not is_there]
            if kernel is aten.lift_fresh and left and gpu.making_on_gpu:  # as in x[[1, 0]]
                gpu.uploads["list"] += 1
                mark(given[0])
            gpu.waits += kernel in READING and any(there)
            if any(there) and left:
                if kernel is not aten.copy_ and not (kernel in INDEXING and there[0]):
                    raise RuntimeError(f"Expected all tensors to be on the same device: {function}")
                gpu.uploads[kernel.__name__] += there[0] * len(left)
            result = function(*args, **kwargs)
            if gpu.making_on_gpu if gpu.asked or not given else any(there):
                for tensor in tensors_in([result]):
                    if memory_of(tensor)._cdata not in addresses:
                        mark(tensor)
            return result


@contextmanager
def pretending(patch):
    gpu = PretendedGpu()
    answers = {
        "is_available": lambda: True,
        "is_current_stream_capturing": lambda: False,
        "device_count": lambda: 1,
        "set_device": lambda device: None,
        "get_device_name": lambda device=None: "Pretended GPU",
        "is_bf16_supported": lambda including_emulation=True: False,
        "mem_get_info": lambda device=None: (gpu.free_bytes, gpu.free_bytes),
        "memory_reserved": lambda device=None: 0,
        "memory_allocated": lambda device=None: 0,
    }
    for name, answer in answers.items():
        patch.setattr(torch.cuda, name, answer)
    patch.setattr("ctrecon.operators.cuda.trial.has_triton", lambda: False)
    # Results are compared with the processor's, so that must not work in bf16 either.
    for name in ("_is_avx512_bf16_supported", "_is_amx_tile_supported", "get_capabilities"):
        if hasattr(torch.cpu, name):
            patch.setattr(torch.cpu, name, dict)
    # Checkpointing compares devices as it sees them within a call and outside one.
    patch.setitem(checkpoint._allowed_determinism_checks_to_fns, "default", lambda x: x.shape)
    run_backward = torch.autograd._engine_run_backward

    def backward(*args, **kwargs):
        with gpu:  # torch turns a mode off within a call, and a backward pass runs our Python
            return run_backward(*args, **kwargs)

    patch.setattr(torch.autograd, "_engine_run_backward", backward)
    with gpu, Kernels(gpu):
        yield gpu
    _marked.clear()
