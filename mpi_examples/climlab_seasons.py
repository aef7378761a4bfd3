"""How the seasons' contrast between the poles depends on how strongly the Earth sheds heat.

climlab's model keeps its own calendar, so each orbit gets a model of its own.

    sparsefr run mpi_examples/climlab_seasons.py:seasons --steps 40000
"""

import climlab

import sparsefr


def seasons() -> sparsefr.System:
    return sparsefr.adapters.from_model(
        lambda p: climlab.EBM_seasonal(B=p["B"]),
        lambda model: model.step_forward(),
        {"B": 2.0},  # watts a square metre that are radiated for each kelvin
        {"contrast": lambda model: float(model.Ts[-1, 0] - model.Ts[0, 0]) ** 2},
    )
