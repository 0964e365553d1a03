"""A fit with its files: the lock, the checkpoint and the result."""

from collections.abc import Callable
from pathlib import Path

from verykool.config.spec import Spec
from verykool.core.files import refuse_inputs
from verykool.data.inputs import protect_inputs
from verykool.model import Model
from verykool.results.result import Result
from verykool.run.control import Control, Say, ignore
from verykool.run.provenance import fingerprint
from verykool.run.sample import choose_sampler
from verykool.run.stages import run_stages
from verykool.run.workspace import Workspace
from verykool.sampling.evaluator import Status


def run(
    spec: Spec,
    output: Path,
    jobs: int = 1,
    overwrite: bool = False,
    say: Say = ignore,
    warn: Say = ignore,
    watch: Callable[[Status], None] = ignore,
) -> Result:
    """`fit`, written to `output`. After an interruption the same call carries on.

    Args:
        spec: What to fit, from `load_spec`.
        output: The result file. The checkpoint is a folder beside it.
        jobs: The number of processes.
        overwrite: Whether `output` may be replaced.
        say: Gets remarks.
        warn: Gets the message of each diagnostic.
        watch: Gets the progress.
    """
    for band in spec.each_band:
        protect_inputs(band.data, output)
        adapts = (source.regularization.adapt for source in band.sources.values())
        for weights in (each for each in adapts if isinstance(each, Path)):
            refuse_inputs(output, {"the result that this fit takes its weights from": weights})
    workspace = Workspace(output, overwrite)
    with workspace.claimed(say):
        model, checkpoint = Model(spec), None
        if model.priors:
            checkpoint = workspace.checkpoint(fingerprint(model, choose_sampler(spec, ignore)), say)
        result = run_stages(model, Control(jobs, say, warn, watch, checkpoint))
        workspace.finish(result.to_bytes())
    return result
