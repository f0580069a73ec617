"""A hint mends spelling and names no other quantity, and a key that changes nothing gives a warning."""

import pytest

import jaxisrs as ji

LINE = """
[[channels]]
frequency_thz = [193]
symbol_rate_gbd = 64
power_dbm = 0
#channels
[[spans]]
fiber = "own"
length_km = 80
#spans
[spans.amplifier]
noise_figure_db = 5
#amplifier
[fibers.own]
type = "ssmf"
#fiber
[[conditions]]
name = "old"
#conditions
[optimize]
#optimize
"""
PUMP = 'pumps = [{ wavelength_nm = 1450, power_mw = 100, direction = "backward" }]'


@pytest.fixture
def load(tmp_path):
    def load(table, text, line=LINE):
        (path := tmp_path / "line.toml").write_text(line.replace(f"#{table}\n", f"{text}\n"))
        return ji.load(path)

    return load


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        (
            "channels",
            "required_gsnr_db required_esnr_db line_rate_gbps transceiver_osnr_db last_thz",
        ),
        ("spans", "loss_db fiber_loss_db total_loss_db pump_mw pump_units pump_gain_db connector_db name"),
        ("amplifier", "max_gain_db min_output_dbm total_gain_db input_dbm max_input_dbm saturation_dbm output_power"),
        ("fiber", "pmd_ps_sqrt_km multipath_db_km raman_gain_shape pump_loss_db_km"),
        ("conditions", "extra_noise_figure_db extra_losses"),
        ("optimize", "total_cost max_margin_db total_backward_pump_mw target_snr_db"),
    ],
)
def test_another_quantity_gets_no_guess(load, table, keys):
    for key in keys.split():
        with pytest.raises(ji.InputError, match=rf"'{key}' = 1\. Expected one of"):
            load(table, f"{key} = 1")


@pytest.mark.parametrize(
    ("table", "text", "message"),
    [
        ("spans", "span_loss_db = 18", "no key for a span's total loss"),
        ("channels", "required_osnr_db = 24", "takes no required OSNR"),
        ("optimize", "[modes.fast]", "Expected one of"),
        ("spans", "fibre = 1", "Did you mean 'fiber'"),
        ("spans", "conector_in_db = 1", "Did you mean 'connector_in_db'"),
        ("spans", "LengthKm = 1", "Did you mean 'length_km'"),
        ("channels", "power_dmb = 1", "Did you mean 'power_dbm'"),
        ("channels", "requierd_snr = 1", "Did you mean 'required_snr_db'"),
        ("channels", "required_srn_db = 1", "Did you mean 'required_snr_db'"),
        ("amplifier", "gain = 1", "Did you mean 'gain_db'"),
        ("channels", "power_mw = 1", "'power_dbm' has another unit: convert"),
        ("spans", "length_m = 1", "'length_km' has another unit: convert"),
    ],
)
def test_a_slip_is_mended_and_a_missing_feature_is_admitted(load, table, text, message):
    with pytest.raises(ji.InputError, match=message):
        load(table, text)


def test_compensating_fiber_is_not_taken_for_shifted_fiber(load):
    with pytest.raises(ji.InputError, match=r"no such preset\. Expected one of"):
        load("fiber", "", LINE.replace("ssmf", "dcf"))


@pytest.mark.parametrize(
    ("table", "text", "place"),
    [
        ("spans", "pump_loss_db = 1", r"spans\[0\]: pump_loss_db"),
        ("conditions", "pump_scale = 0.5", r"conditions\[0\]: pump_scale"),
        ("optimize", "pump_power_mw = [0, 300]", "optimize: pump_power_mw"),
    ],
)
def test_a_key_for_pumps_warns_only_where_there_are_none(load, recwarn, table, text, place):
    load(table, text, LINE.replace("#spans", f"{PUMP}\n#spans"))
    assert not recwarn
    with pytest.warns(ji.InputWarning, match=f"line.toml: {place} has no effect"):
        load(table, text)


def test_a_reference_wavelength_beside_a_curve_warns(load):
    with pytest.warns(ji.InputWarning, match="reference_nm has no effect"):
        load("fiber", "reference_nm = 1310\ndispersion_ps_nm_km = { wavelength_nm = [1500, 1600], value = [14, 20] }")
