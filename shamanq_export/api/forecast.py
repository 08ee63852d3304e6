"""`forecast`: the KL to expect against the file's size, before any layer is encoded."""

import os
from collections.abc import Sequence
from typing import Any

from shamanq_formats import ShamanQError

from ..config.request import Request
from ..plan.machine import Precision
from ..progress import Progress
from ..run.context import Options, PathLike, context_for
from ..run.forecasting import Forecast, forecast_for


def forecast(
    model: PathLike,
    output: PathLike,
    *,
    calibration: PathLike | Sequence[PathLike] = (),
    encoding: str | None = None,
    device: str | None = None,
    precision: Precision = "auto",
    max_memory: str | int | None = None,
    trust_remote_code: bool = False,
    **settings: Any,
) -> Forecast:
    """Measure `model` into the run folder `output`, where a later `quantize` goes on."""
    options = Options(
        output=output,
        calibration=calibration,
        encoding=encoding,
        device=device,
        precision=precision,
        max_memory=max_memory,
        trust_remote_code=trust_remote_code,
    )
    request = Request(settings.pop("preset", "default"), settings)
    return run_forecast(os.fspath(model), request, options, Progress())


def run_forecast(model: str, request: Request, options: Options, progress: Progress) -> Forecast:
    if request.settings.keys() & {"size", "bits"}:
        raise ShamanQError("A forecast covers every size. Leave out the size and the bits.")
    with context_for(options, progress) as context:
        return forecast_for(model, request, context)
