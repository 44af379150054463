"""Each kind of model's way to check its arguments, settle on a stand-in, filter and simulate."""

from types import ModuleType

from jaxfuse._estimate import arguments
from jaxfuse._estimate.approximate import generalised, nonlinear
from jaxfuse._estimate.arguments import Options
from jaxfuse._model.approximate import AnyModel, ApproximateModel
from jaxfuse._model.generalised import GeneralisedModel
from jaxfuse._record.record import Record


def kind_of(model: ApproximateModel) -> ModuleType:
    """The module with this model's `options_of`, `settle`, `forward` and `simulate`."""
    return generalised if isinstance(model, GeneralisedModel) else nonlinear


def options_of(model: AnyModel, record: Record, parallel: bool | None = None) -> Options:
    """Check that a model of any kind and a record belong together."""
    if isinstance(model, ApproximateModel):
        return kind_of(model).options_of(model, record, parallel)
    return arguments.options_of(model, record, parallel)
