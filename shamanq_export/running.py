"""Carry out a planned run: load the teacher, claim the run folder, and run the pipeline."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import torch

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Layer, Source
from shamanq_formats.reader import read

from .data.calibration import Calibration, warn_if_thin
from .identity import STATISTICS_KEYS, identity_of
from .model_card import licence_of
from .models import teacher
from .models.placement import place
from .models.replay import capture_blocks, find_head
from .models.structure import Structure
from .pipeline import run_pipeline
from .planning import Plan
from .progress import Progress
from .run_folder import WINDOWS, RunFolder
from .stages.job import Job
from .stages.result import save_result
from .team import Team


@dataclass(frozen=True, slots=True, kw_only=True)
class Run:
    origin: teacher.Origin
    tokenizer: teacher.Tokenizer
    structure: Structure
    calibration: Calibration
    plan: Plan
    device: torch.device
    folder: RunFolder
    earlier: Path | None  # a run whose statistics serve this one
    team: Team
    progress: Progress

    def finish(self) -> dict[str, Layer]:
        folder, team, recipe = self.folder, self.team, self.plan.recipe
        model = teacher.load_model(self.origin)
        identity = identity_of(model, self.calibration, recipe)
        if any(other != identity for other in team.gather(identity)):
            raise ShamanQError("The ranks differ in model, text or recipe. Give all the same ones.")
        if self.earlier:
            RunFolder(self.earlier).offers_statistics({k: identity[k] for k in STATISTICS_KEYS})
        place(model, self.structure.blocks, self.device, offloaded=self.plan.offloaded)
        ids = torch.arange(recipe.seq_len) % model.config.vocab_size
        blocks, head = capture_blocks(model, self.structure, ids), find_head(model)
        with ExitStack() as claim:
            team.led(lambda: claim.enter_context(folder.claimed(identity)))
            if not all(team.gather(folder.is_begun())):
                raise ShamanQError(f"Not every rank sees {folder.path}. Put it on shared storage.")
            if team.led(folder.result.exists):
                self.progress.note(f"{folder.path} is finished already.")
            else:
                job = Job(
                    recipe=recipe,
                    model=model,
                    structure=self.structure,
                    blocks=blocks,
                    head=head,
                    windows=team.led(lambda: self._windows(model)),
                    folder=folder,
                    team=team,
                    progress=self.progress,
                    statistics_budget=self.plan.statistics_budget,
                )
                with torch.enable_grad():
                    layers = run_pipeline(job)
                team.led(lambda: self._save(job, layers))
            team.led(folder.discard_work)
        return read(folder.result).manifest.layers

    def _windows(self, model: teacher.Model) -> torch.Tensor:
        folder, progress = self.folder, self.progress
        if folder.has(WINDOWS):
            progress.note(f"Going on with the run in {folder.path}.")
        if self.earlier:
            folder.adopt_statistics(RunFolder(self.earlier))
        if not folder.has(WINDOWS):
            folder.save(WINDOWS, {"ids": self.calibration.windows(model, self.tokenizer, progress)})
        windows = folder.load(WINDOWS)["ids"]
        warn_if_thin(windows, max(s.columns for s in self.structure.shapes.values()), progress)
        return windows

    def _save(self, job: Job, layers: dict[str, Layer]) -> None:
        name = self.origin.name
        source = Source(
            teacher.public_name(name), teacher.revision_of(name), self.structure.parameters
        )
        self.folder.save_licence(licence_of(name))
        save_result(job, layers, source, teacher.tokenizer_assets(self.tokenizer))
