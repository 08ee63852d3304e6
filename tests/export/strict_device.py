"""A second device made of CPU tensors, which notes whatever CUDA or MPS would refuse.

Making it changes torch for the whole process, so it runs as a program of its own.
"""

import json
import sys
import traceback
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration, checkpoint
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
COPIES = (aten._to_copy.default, aten.copy_.default)
INDEXING = (
    aten.index.Tensor,
    aten.index_put_.default,
    aten.index_put.default,
    aten._index_put_impl_.default,
)

faults = []
crossings = []  # the shape and type of each tensor that went to the host or came from it


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            held.shape,
            held.stride(),
            held.storage_offset(),
            dtype=held.dtype,
            device="strict:0",
        )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held!r})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, function, _types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, function, _types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


def fault(problem):
    """Never raised: an exception inside a backward pass would abort the process."""
    ours = [frame for frame in traceback.extract_stack() if "shamanq" in frame.filename]
    faults.append(f"{problem} at {ours[-1].filename}:{ours[-1].lineno}" if ours else problem)


def dispatch(function, args, kwargs):
    leaves = tree_leaves((args, kwargs))
    tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
    given, asked = any(isinstance(t, OnDevice) for t in tensors), kwargs.get("device")
    wanted = given if asked is None else torch.device(asked).type == "strict"
    if not (given or wanted):
        return function(*args, **kwargs)
    if function is aten.copy_.default:
        wanted = isinstance(args[0], OnDevice)
    if function in COPIES:
        source = args[function is aten.copy_.default]
        if isinstance(source, OnDevice) != wanted:
            crossings.append((tuple(source.shape), source.dtype))
    else:
        indices = (
            tree_leaves(args[1]) if function in INDEXING and isinstance(args[0], OnDevice) else []
        )
        on_host = [t for t in tensors if not isinstance(t, OnDevice) and t.ndim]
        if given and any(all(t is not index for index in indices) for t in on_host):
            fault(f"{function} mixes devices")
        if any(isinstance(leaf, torch.Generator) for leaf in leaves):
            fault(f"{function} has a generator of the host")
    bare, named = tree_map(lambda x: x.held if isinstance(x, OnDevice) else x, (args, kwargs))
    result = function(*bare, **named | ({} if asked is None else {"device": "cpu"}))
    if not wanted:
        return args[0] if function is aten.copy_.default else result
    if any(getattr(leaf, "dtype", None) == torch.float64 for leaf in tree_leaves(result)):
        fault(f"{function} makes float64")
    result = tree_map(lambda x: OnDevice(x) if isinstance(x, torch.Tensor) else x, result)
    return return_and_correct_aliasing(function, args, kwargs, result)


@contextmanager
def strict_device():
    module = backend_registration._DummyBackendModule()
    module.get_amp_supported_dtype = lambda: [torch.bfloat16]
    backend_registration._setup_privateuseone_for_python_backend("strict", module)
    torch._C._set_only_lift_cpu_tensors(True)
    torch.__future__.set_swap_module_params_on_conversion(True)
    with (
        torch.autograd.set_multithreading_enabled(False),
        checkpoint.set_checkpoint_early_stop(False),
        Factories(),
    ):
        yield


def main(folder):
    from shamanq_export import pack, quantize, tune, verify
    from shamanq_export.distill.optimizer import OptimizerLoop
    from tests import tiny
    from tests.export.steering import force_plan, stop_at_checkpoints

    text, found, step = folder / "text.txt", {}, OptimizerLoop.step
    text.write_text(tiny.prose(60))
    settings = tiny.FAST | dict(
        samples=2, seq_len=12, admm_iterations=2, calibration=[text, "self"]
    )
    settings |= dict(varied_windows=2, distill_vocabulary=64, curvature_passes=2, eigenvalues=8)
    paper = dict(ranks="measured", probe_iterations=2, refreshes=1, tokens=60)
    cases = {
        "device": ("gpt2", {}, {}, {}),
        "recompute": ("qwen3", paper, dict(recompute=True), dict(recompute=True)),
        "offload": (
            "gpt2",
            dict(form="factors"),
            dict(offload=True),
            dict(offload=True, teacher_offloaded=True, steps_ahead=2),
        ),
    }
    teachers = {f: tiny.save_teacher(folder / f, tiny.model_of(f)) for f in ("gpt2", "qwen3")}
    sizes = dict(hidden_size=192, intermediate_size=128, num_hidden_layers=1, num_local_experts=3)
    mixture = tiny.save_teacher(folder / "mixture", tiny.model_of("mixtral", **sizes))

    def counted(self, *given):
        crossings.clear()
        loss = step(self, *given)
        latents = {(tuple(p.shape), p.dtype) for p in self.optimizer.parameters if p.ndim == 2}
        if latents and all(dtype == torch.bfloat16 for _, dtype in latents):
            shapes = {shape for shape, _ in latents}
            found[name]["latents_crossed"].append(sum(shape in shapes for shape, _ in crossings))
        return loss

    with strict_device():
        torch.ones(2, device="strict") + torch.ones(2)
        found["canary"], faults[:] = faults[:], []
        for name, (family, changes, fit, training) in cases.items():
            run, found[name] = folder / name, {"latents_crossed": []}
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(OptimizerLoop, "step", counted)
                force_plan(patch, fit, training)
                stop_at_checkpoints(patch, 1)
                with pytest.raises(KeyboardInterrupt):
                    quantize(teachers[family], run, device="strict", **settings | changes)
                result = quantize(teachers[family], run, device="strict", **settings | changes)
                pack(run, run / "m.sqpk")
                own = dict(teacher=teachers[family], device="strict")
                start = run / "m.sqpk" if name == "device" else run
                tune(start, folder / f"{name}-tuned", calibration=text, tokens=24, **own)
            report = dict(report=run / "report.html") if name == "device" else {}
            kl = verify(run / "m.sqpk", windows=1, seq_len=12, backend="cpu", **own, **report).kl
            found[name] |= {"device": result.device, "placement": result.placement, "kl": kl}
        sized = settings | dict(size="250kB", own_samples=0.5, varied_windows=0)
        quantize(mixture, folder / "sized", device="strict", **sized)
        with pytest.MonkeyPatch.context() as patch:
            force_plan(patch, dict(embeddings_on_host=True), {})
            untrained = tiny.FILTERED | dict(calibration=text, samples=2, seq_len=12)
            found["embeddings_on_host"] = [
                quantize(
                    teachers["qwen3"], folder / on, device=on, table_bits=4, **untrained
                ).held_out_kl
                for on in ("strict", "cpu")
            ]
    print(json.dumps(found | {"faults": sorted(set(faults))}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
