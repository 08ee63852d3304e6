"""Cut a run's windows."""

from torch import Tensor

from ..data.calibration import Calibration
from ..models.teacher import Model, Tokenizer
from ..processes import ProcessGroup
from ..progress import Progress
from ..runs.folder import HELD_OUT, WINDOWS, RunFolder
from ..runs.text import save_corpora


def prepare_windows(
    calibration: Calibration,
    teacher: Model,
    tokenizer: Tokenizer,
    folder: RunFolder,
    group: ProcessGroup,
    progress: Progress,
) -> Tensor:
    """Save what the folder lacks, and return the samples."""

    def cut() -> Tensor:
        save_corpora(folder, calibration.corpora)
        if not folder.has(WINDOWS):
            folder.save(WINDOWS, {"ids": calibration.samples(teacher, tokenizer, progress)})
        samples = folder.load(WINDOWS)["ids"]
        if not folder.has(HELD_OUT):
            held_out = calibration.held_out(samples, teacher, tokenizer, progress)
            folder.save(HELD_OUT, {"ids": held_out})
        return samples

    return group.led(cut)
