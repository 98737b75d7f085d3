"""Which schedule serves which method and family."""

from collections.abc import Sequence

from ovb.base._errors import InputError
from ovb.base._options import FitOptions
from ovb.inference._batch import Reader, fit_batch
from ovb.inference._online import StructuredStream
from ovb.inference._reading import Progress
from ovb.inference._stream import Stream
from ovb.models._model import model_of
from ovb.paper._batch import fit_batch as fit_mean_field_batch
from ovb.paper._online import MeanFieldStream
from ovb.posterior._posterior import Posterior
from ovb.study._subject import Source


def new_stream(options: FitOptions) -> Stream:
    return StructuredStream(options) if options.family == "structured" else MeanFieldStream(options)


def fit_whole_study(
    sources: Sequence[Source], options: FitOptions, threads: int, progress: Progress
) -> Posterior:
    """Batch VB or MCMC."""
    if not len(sources):
        raise InputError("there are no subjects to fit")
    read = Reader(sources, model_of(options), threads, progress)
    if options.method == "batch":
        return fit_batch(read) if options.family == "structured" else fit_mean_field_batch(read)
    from ovb.inference.mcmc._diagnostics import require_arviz
    from ovb.inference.mcmc._sampler import sample

    require_arviz()
    # The default online fit settles the priors, so that both methods answer one question.
    subjects = read(lambda subject: subject)
    stream = StructuredStream(options.model_copy(update={"family": "structured", "moves": None}))
    stream.feed(subjects, threads)
    return sample(subjects, options, stream.posterior(threads), threads=threads, progress=progress)
