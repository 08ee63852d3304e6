"""Ways to stop, steer and watch a run. As a program, it is shamanq-export with some of them on."""

import json
import os
import sys
from dataclasses import replace

import pytest

from shamanq_export.cli import main
from shamanq_export.distill.checkpoints import Checkpoints
from shamanq_export.distill.optimizer import Optimizer, local_part
from shamanq_export.distill.trainer import Trainer
from shamanq_export.run import planning, tensor_files
from tests import tiny


def metrics_of(run):
    return [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]


def force_plan(patch, fit, training):
    make_plan = planning.make_plan

    def forced(*given, **named):
        plan = make_plan(*given, **named)
        fitting = replace(plan.fit, **fit)
        writing = replace(fitting, recompute=False) if fitting.offload else plan.writing
        return replace(
            plan, writing=writing, fit=fitting, training=replace(plan.training, **training)
        )

    patch.setattr(planning, "make_plan", forced)


def stop_at_checkpoints(patch, times, every=1, stop=KeyboardInterrupt):
    """A checkpoint comes after `every` steps, and ends the run. The list notes each stop."""
    save, stops, steps = Checkpoints.save, [], []

    def is_due(_):
        steps.append(None)
        return len(steps) % every == 0 and stops.count("checkpoint") < times

    def save_then_stop(*given):
        save(*given)
        stops.append("checkpoint")
        raise stop()

    patch.setattr(Checkpoints, "is_due", is_due)
    patch.setattr(Checkpoints, "save", save_then_stop)
    return stops


def fail_at_a_write(patch, number, fail):
    """`fail` is called when so many tensor files have been written, with the next one half done."""
    save, written = tensor_files.save_file, []

    def save_or_fail(tensors, path, metadata):
        save(tensors, path, metadata)
        written.append(path)
        if len(written) == number + 1:
            os.truncate(path, path.stat().st_size // 2)
            fail()

    patch.setattr(tensor_files, "save_file", save_or_fail)


def training_state_bytes(patch):
    """The list gets this process's bytes of parameters, gradients and moments, at each step."""
    run, step, sizes = Trainer._run, Optimizer.step, []

    def measured(self, *given):
        tensors = [t for p in self.parameters for t in (p, p.grad, *self.moments(p).values())]
        storages = [local_part(tensor).untyped_storage() for tensor in tensors]
        sizes.append(sum({s.data_ptr(): s.nbytes() for s in storages}.values()))
        step(self, *given)

    def watched(*given):
        with patch.context() as inner:
            inner.setattr(Optimizer, "step", measured)
            run(*given)

    patch.setattr(Trainer, "_run", watched)
    return sizes


def serve_data_sets(patch, *, rows=400, offline=False):
    """In place of the Hub. The list notes each request."""
    import datasets

    asked = []

    def load_dataset(name, *_, **__):
        asked.append(name)
        if offline:
            raise ConnectionError("Couldn't reach the Hub")
        return ({"text": f"{row} {tiny.prose(8, row)}"} for row in range(rows))

    patch.setattr(datasets, "load_dataset", load_dataset)
    return asked


if __name__ == "__main__":
    patch = pytest.MonkeyPatch()
    sizes, run = training_state_bytes(patch), Trainer._run

    def reporting(*given):
        run(*given)
        os.write(1, f"{sizes[-1]}\n".encode())

    patch.setattr(Trainer, "_run", reporting)
    if sys.argv[1] == "kill":
        stop_at_checkpoints(patch, 1, every=18, stop=lambda: os._exit(9))
    if sys.argv[1] == "kill-in-a-write" and os.environ["RANK"] == "1":
        fail_at_a_write(patch, 1, lambda: os.kill(os.getpid(), 9))
    main(sys.argv[2:])
