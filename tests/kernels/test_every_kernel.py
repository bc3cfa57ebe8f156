import kernel_agreement
import pytest

from ldpc.runtime.backend import kernels_built


@pytest.mark.slow
@pytest.mark.skipif(not kernels_built(), reason="the kernels are not built")
def test_every_kernel_has_a_case_and_agrees_with_the_jax_code(tmp_path, capsys):
    kernel_agreement.write(tmp_path / "wanted.npz")
    kernel_agreement.check(tmp_path / "wanted.npz")
    assert "baseline" in capsys.readouterr().out
