"""The published experiments that ``jspsa study`` runs."""

from collections.abc import Callable

from jspsa.studies.experiment import Experiment
from jspsa.studies.first_order import fdsa_vs_random_search, momentum, spsa_vs_fdsa
from jspsa.studies.non_smooth import nonsmooth
from jspsa.studies.second_order import second_order

#: By the name of the command. A function's keyword options become the command's flags.
EXPERIMENTS: dict[str, Callable[..., Experiment]] = {
    "momentum": momentum,
    "fdsa-vs-random-search": fdsa_vs_random_search,
    "spsa-vs-fdsa": spsa_vs_fdsa,
    "nonsmooth": nonsmooth,
    "second-order": second_order,
}
