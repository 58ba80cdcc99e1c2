"""Let code that asks for the binaries of IPOPT, PyNumero or IDAES have what stands in for them."""

import contextlib
from collections.abc import Iterator

from pyomo.environ import SolverFactory

from pyomo_nmpc.direct.plugin import PyomoIpopt
from pyomo_nmpc.direct.stand_ins import idaes_functions, pynumero
from pyomo_nmpc.direct.stand_ins.imports import patching
from pyomo_nmpc.model.external.evaluation import evaluate_without_libraries

_NAMES = ("ipopt", "ipopt_v2")


@contextlib.contextmanager
def in_process_ipopt() -> Iterator[None]:
    """Within the `with` block, IDAES needs none of its extension binaries.

    Pyomo's solvers `ipopt` and `ipopt_v2` are `nmpc.ipopt`. Where they are not installed, formulas stand in for the
    libraries of the Helmholtz and cubic equations of state, and CasADi for that of PyNumero. All of this is global, so
    other threads see it too. It is restored afterwards, also after an error, but a model that was built here keeps
    its properties.
    """
    before = {
        name: (SolverFactory.get_class(name), SolverFactory.doc(name)) for name in _NAMES if name in SolverFactory
    }
    evaluate_without_libraries()
    try:
        for name in _NAMES:
            SolverFactory.register(name, SolverFactory.doc(PyomoIpopt.name))(PyomoIpopt)
        with patching(idaes_functions.PATCHES | pynumero.PATCHES):
            yield
    finally:
        for name in _NAMES:
            if name in before:
                SolverFactory.register(name, before[name][1])(before[name][0])
            else:
                SolverFactory.unregister(name)
