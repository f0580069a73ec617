"""Each case in ../shared/faults gives the result that its README states."""

import warnings

import numpy as np
import pytest

import jaxisrs as ji


def fiber_of(path):
    return ji.load(path).link.spans[0].fiber


def test_a_copolarized_table_that_names_its_pump(shared):
    folder = shared / "faults" / "copolarized-table"
    with pytest.warns(ji.InputWarning) as caught:
        assert fiber_of(folder / "line.toml") == fiber_of(folder / "right.toml")
    assert ["co-polarized" in str(caught[0].message), "1500" in str(caught[1].message)] == [True, True]


@pytest.mark.parametrize("case", ["units-row-with-spaces", "tabs-and-spaces"])
def test_tables_with_mixed_spacing(shared, case):
    gain = fiber_of(shared / "faults" / case / "line.toml").raman_gain_per_w_km
    assert len(gain.points) == 9
    assert (gain.points[gain.value.argmax()], gain.value.max()) == (13.2, 0.4)


def test_a_table_of_rayleigh_backscattering(shared):
    fiber = fiber_of(shared / "faults" / "rayleigh-table" / "line.toml")
    assert fiber.rayleigh_per_km == ji.Curve(wavelength_nm=[1400, 1650], value=[9e-5, 5e-5])


@pytest.fixture
def faults(shared):
    from networks import imported  # skips without GNPy

    folder = shared / "faults"
    return lambda case, equipment="eq.json", **more: imported(
        folder / case / "net.json",
        folder / case / equipment,
        **{key: folder / case / name for key, name in more.items()},
    )


@pytest.mark.parametrize(
    ("case", "keys"), [("old-raman-fiber", ["params.type_variety"]), ("harmless-keys", ["nf_max", "pmd", "out_power"])]
)
def test_old_and_harmless_keys_get_notes(faults, case, keys):
    _, notes = faults(case)
    assert [key for key in keys if f"{key} " not in notes] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "options", "gnpy_db"),
    [
        ("extra-equipment", {"extra_equipment": "extra.json"}, [28.99, 29.49]),
        ("negative-noise-figure", {}, [27.52, 28.03]),
    ],
)
def test_the_snr_is_gnpys(faults, case, options, gnpy_db):
    """GNPy finds up to 0.3 dB less NLI on these spans, and has no noise from Rayleigh or from the channels' Raman."""
    scenario, _ = faults(case, **options)
    snr_db = scenario.evaluate().snr_db
    np.testing.assert_allclose([snr_db.min(), snr_db.max()], gnpy_db, atol=0.3)


@pytest.mark.slow
def test_the_noise_of_a_raman_box_is_gnpys(faults, shared):
    import gnpy_agreement as bench

    scenario, _ = faults("negative-noise-figure")
    with warnings.catch_warnings(action="ignore", category=ji.InputWarning):
        fiber = scenario.link.spans[0].fiber.replace(rayleigh_per_km=0, raman_gain_scale=0)
        link = scenario.link.replace(spans=[span.replace(fiber=fiber) for span in scenario.link.spans])
    folder = shared / "faults" / "negative-noise-figure"
    receiver = bench.gnpy_path(folder / "net.json", folder / "eq.json", "A", "B", {})[-1]
    np.testing.assert_allclose(bench.linear_db(scenario.replace(link=link).evaluate()), receiver.osnr_ase, atol=0.01)


@pytest.mark.parametrize(("equipment", "section"), [("eq.json", "Transceiver"), ("eq_empty_span.json", "Span")])
def test_a_missing_section_is_blamed_on_the_library(faults, shared, equipment, section):
    folder = shared / "faults" / "bare-python-errors"
    with pytest.raises(ji.InputError, match=f"^[^\n]*{equipment}: the section '{section}' is"):
        ji.import_gnpy(folder / "net.json", folder / equipment)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "gnpy_db"),
    [("otdr-gainer", [23.32, 23.67]), ("negative-att-in", [22.92, 23.40]), ("zero-length-patch", [23.61, 23.88])],
)
def test_field_data_gives_gnpys_snr(shared, case, gnpy_db):
    from networks import imported

    folder = shared / "faults" / case
    snr_db = imported(folder / "network.json", folder / "equipment.json")[0].evaluate().snr_db
    np.testing.assert_allclose([snr_db.min(), snr_db.max()], gnpy_db, atol=0.3)
