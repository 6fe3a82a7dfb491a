"""Allocate personalised incentives under a budget, on Spark or in process.

The names in `__all__` are the public interface. Submodules are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from persincent_spark.errors import InputError as InputError
from persincent_spark.errors import PersincentWarning as PersincentWarning
from persincent_spark.errors import RunError as RunError
from persincent_spark.version import __version__ as __version__

if TYPE_CHECKING:
    from persincent_spark.allocation.summary import Summary as Summary
    from persincent_spark.analysis.comparison import Comparison as Comparison
    from persincent_spark.analysis.evaluation.summary import EvaluationSummary as EvaluationSummary
    from persincent_spark.analysis.explain import Explanation as Explanation
    from persincent_spark.analysis.verification import Verification as Verification
    from persincent_spark.api.evaluate import evaluate as evaluate
    from persincent_spark.api.evaluation import Evaluation as Evaluation
    from persincent_spark.api.pacer import Pacer as Pacer
    from persincent_spark.api.policy import Policy as Policy
    from persincent_spark.api.questions import compare as compare
    from persincent_spark.api.questions import explain as explain
    from persincent_spark.api.questions import figure as figure
    from persincent_spark.api.questions import write_report as write_report
    from persincent_spark.api.run import Run as Run
    from persincent_spark.api.run import load as load
    from persincent_spark.api.solve import apply_price as apply_price
    from persincent_spark.api.solve import solve as solve
    from persincent_spark.api.solve import solve_matrix as solve_matrix
    from persincent_spark.api.verify import verify as verify
    from persincent_spark.choice.estimate import estimate as estimate
    from persincent_spark.choice.fit import Fit as Fit
    from persincent_spark.choice.generate import Generated as Generated
    from persincent_spark.choice.generate import generate as generate
    from persincent_spark.choice.prepare import Prepared as Prepared
    from persincent_spark.choice.prepare import prepare as prepare
    from persincent_spark.offers.explain import OfferExplanation as OfferExplanation
    from persincent_spark.offers.offer import offer as offer
    from persincent_spark.offers.result import Offers as Offers
    from persincent_spark.offers.simulate import simulate as simulate
    from persincent_spark.offers.simulation import Simulation as Simulation
    from persincent_spark.offers.summary import OfferSummary as OfferSummary
    from persincent_spark.report.document import Report as Report
    from persincent_spark.serving.choosing import Decision as Decision

# Imported on first use, so that `persincent --help` loads neither pandas nor Spark.
_HOMES = {
    "Comparison": "analysis.comparison",
    "Decision": "serving.choosing",
    "Evaluation": "api.evaluation",
    "EvaluationSummary": "analysis.evaluation.summary",
    "Explanation": "analysis.explain",
    "Fit": "choice.fit",
    "Generated": "choice.generate",
    "OfferExplanation": "offers.explain",
    "OfferSummary": "offers.summary",
    "Offers": "offers.result",
    "Pacer": "api.pacer",
    "Policy": "api.policy",
    "Prepared": "choice.prepare",
    "Report": "report.document",
    "Run": "api.run",
    "Simulation": "offers.simulation",
    "Summary": "allocation.summary",
    "Verification": "analysis.verification",
    "apply_price": "api.solve",
    "compare": "api.questions",
    "estimate": "choice.estimate",
    "evaluate": "api.evaluate",
    "explain": "api.questions",
    "figure": "api.questions",
    "generate": "choice.generate",
    "load": "api.run",
    "offer": "offers.offer",
    "prepare": "choice.prepare",
    "simulate": "offers.simulate",
    "solve": "api.solve",
    "solve_matrix": "api.solve",
    "verify": "api.verify",
    "write_report": "api.questions",
}
__all__ = ["InputError", "PersincentWarning", "RunError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
