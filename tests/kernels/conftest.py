import pytest

from ldpc.runtime.backend import use_backend
from ldpc.runtime.kernels.library import instruction_sets, use_instruction_set

UNBUILT = pytest.param(None, marks=pytest.mark.skip(reason="the kernels are not built"))


@pytest.fixture(params=instruction_sets() or [UNBUILT])
def instructions(request):
    """Runs a test once on each instruction set of this processor."""
    with use_backend("kernel"), use_instruction_set(request.param):
        yield request.param
