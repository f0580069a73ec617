"""The line span by span: profiles at chosen distances, and each span's share of the noise."""

import jax
import numpy as np
import pytest
from links import DB, mixed_line, small_link

import jaxisrs as ji


def test_a_profile_at_chosen_distances_is_the_exact_one_without_raman_gain():
    z_km = np.array([5, 30, 30.01, 80])
    link = small_link(fiber={"raman_gain_per_w_km": 0}, losses=ji.Losses([30], [1]))
    (profile,) = ji.raman_profile(link, z_km=z_km)
    assert profile.z_km.tolist() == z_km.tolist()
    np.testing.assert_allclose(profile.power_dbm[0], 3 - 0.2 * z_km - (z_km > 30), atol=1e-8)
    with pytest.raises(ji.InputError, match=r"inside spans\[0\]"):
        ji.raman_profile(link, z_km=[0, 81])


def test_the_spans_shares_add_up_to_each_noise_of_the_line():
    link = mixed_line()
    budget = ji.span_budget(link)
    result = ji.evaluate(link, throw=False)
    for key in ("snr_ase_db", "snr_drb_db", "snr_spm_db", "snr_xpm_db", "snr_nli_db"):
        total_db = -DB * np.log(np.exp(-getattr(budget, key) / DB).sum(axis=0))
        np.testing.assert_allclose(total_db, getattr(result, key), atol=1e-5)
    assert np.all(budget.snr_raman_ase_db[3] < budget.snr_raman_ase_db[0] - 10)  # only the fourth span has pumps


def test_what_is_left_of_a_pump_without_raman_gain_is_what_the_loss_leaves():
    budget = ji.span_budget(small_link(fiber={"raman_gain_per_w_km": 0}, connector_out_db=1), nli=None)
    np.testing.assert_allclose(budget.residual_pump_mw[0], [250, 150, 100] * 10 ** (np.array([-17, -16, -17]) / 10))
    assert budget.snr_nli_db is None


@pytest.mark.slow
@pytest.mark.parametrize("nli", ["closed-form", "integral", "egn"])
def test_the_core_calls_work_under_strict_promotion(nli):
    link = small_link(modulation="16qam")

    def score(link):
        aged = ji.Condition("aged", dark_thz=(187, 188.1), pump_scale=0.9).apply(link)
        return ji.evaluate(aged, nli=nli, throw=False).throughput_tbps

    def stages(link):
        return ji.span_budget(link), ji.fit_profile(ji.raman_profile(link))[0].rho([1.0])

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert "stablehlo" in jax.jit(jax.grad(score)).lower(link).as_text()
        if nli == "closed-form":
            assert np.isfinite(score(link))
            assert jax.eval_shape(jax.jacfwd(lambda mw: score(link.with_pump_powers(mw))), np.ones(3)).shape == (3,)
            assert jax.eval_shape(stages, link)[1].shape == (8, 1)
